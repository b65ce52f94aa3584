// SPDX-License-Identifier: GPL-2.0-or-later
// Starts VMs through systemd's template unit, without waiting for them.
#pragma once

#include <functional>
#include <map>
#include <string>

#include "common/event_loop.hpp"

namespace circuit::control {

inline constexpr const char* launcher_socket = "/run/circuit-launcher.sock";

// "circuit-start@NAME.service", with the name as systemd-escape writes it.
[[nodiscard]] std::string start_unit_name(std::string_view vm);

// Only root may start a unit, so it asks circuit-launcher.socket: a connection carries the VM's
// name in one line, and gets the line "started" if the unit succeeds.
class Launcher {
  public:
    // `failure` is empty if the unit succeeded.
    using Callback = std::function<void(const std::string& vm, const std::string& failure)>;

    Launcher(EventLoop& loop, std::string socket_path, Callback ended)
        : loop_(loop), socket_path_(std::move(socket_path)), ended_(std::move(ended)) {}
    Launcher(const Launcher&) = delete;
    Launcher& operator=(const Launcher&) = delete;

    // Joins a start of the same VM that has not ended.
    [[nodiscard]] Result<> start(const std::string& vm);
    // Reports the starts that have ended.
    void settle();

  private:
    struct Request {
        Fd socket;
        Watch watch;
        bool answered = false;
    };

    EventLoop& loop_;
    std::string socket_path_;
    Callback ended_;
    std::map<std::string, Request> requests_;
};

}  // namespace circuit::control
