// SPDX-License-Identifier: GPL-2.0-or-later
// The operator, all but its search for guests: policy file, host, proxy socket and admin socket.
#pragma once

#include <list>
#include <string>

#include "operator/admin/server.hpp"
#include "operator/io/channels.hpp"

namespace circuit::control {

class Service {
  public:
    // `launcher_path` is the socket that starts VMs on demand.
    Service(EventLoop& loop, std::string policy_file, std::string launcher_path);

    // If `admin_listener` is empty, the admin socket is made in `run_directory` too. If
    // `state_file` is empty, nothing outlasts this operator.
    [[nodiscard]] Result<> start(const std::string& run_directory, Fd admin_listener,
                                 std::string state_file = {});
    // A policy with errors leaves the one in force alone. Returns false then.
    bool reload();
    bool settle();

    [[nodiscard]] Channels& channels() { return channels_; }

  private:
    [[nodiscard]] Result<> lock(const std::string& run_directory);
    [[nodiscard]] Result<> on_readable(Result<Fd> fd, std::function<void(const Fd&)> callback);
    [[nodiscard]] Result<> refresh_host();
    void follow_host();
    [[nodiscard]] policy::LoadResult load_policy();
    void accept_proxy(const Fd& listener);

    struct Source {
        Fd fd;
        Watch watch;
    };

    EventLoop& loop_;
    Fd lock_;
    OperatorStatus status_;
    Channels channels_;
    AdminServer admin_;
    std::list<Source> sources_;
    Timer host_retry_;
    bool started_ = false;
};

}  // namespace circuit::control
