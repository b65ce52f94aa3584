// SPDX-License-Identifier: GPL-2.0-or-later
// Starts VMs through systemd's template unit, without waiting for them.
#pragma once

#include <sys/types.h>

#include <functional>
#include <map>
#include <string>

#include "common/event_loop.hpp"

namespace circuit::control {

// "circuit-start@NAME.service", with the name as systemd-escape writes it.
[[nodiscard]] std::string start_unit_name(std::string_view vm);

// It runs systemctl, which as root needs no D-Bus daemon.
class Launcher {
  public:
    // `failure` is empty if the unit succeeded.
    using Callback = std::function<void(const std::string& vm, const std::string& failure)>;

    Launcher(EventLoop& loop, std::string systemctl, Callback ended)
        : loop_(loop), systemctl_(std::move(systemctl)), ended_(std::move(ended)) {}
    Launcher(const Launcher&) = delete;
    Launcher& operator=(const Launcher&) = delete;
    // Units that are starting go on.
    ~Launcher();

    // Joins a start of the same VM that has not ended.
    [[nodiscard]] Result<> start(const std::string& vm);
    // Reports the starts that have ended.
    void settle();

  private:
    struct Child {
        pid_t pid = 0;
        Fd handle;
        Watch watch;
        bool exited = false;
    };

    EventLoop& loop_;
    std::string systemctl_;
    Callback ended_;
    std::map<std::string, Child> children_;
};

}  // namespace circuit::control
