// SPDX-License-Identifier: GPL-2.0-or-later
// circuit-operator: decides who may talk to whom, and introduces them.
#include <fcntl.h>
#include <sys/socket.h>

#include <csignal>

#include <systemd/sd-daemon.h>

#include "common/daemon.hpp"
#include "operator/confinement.hpp"
#include "operator/io/guest_finder.hpp"
#include "operator/service.hpp"

namespace circuit::control {
namespace {

constexpr const char* default_state_file = "/var/lib/circuit/state.jsonl";

// Empty if systemd passed none.
Result<Fd> activated_admin_socket() {
    const int count = sd_listen_fds(1);
    if (count == 0) return Fd();
    if (count != 1 || sd_is_socket(SD_LISTEN_FDS_START, AF_UNIX, SOCK_STREAM, 1) <= 0) {
        return failure("systemd must pass one listening Unix stream socket", EINVAL);
    }
    if (fcntl(SD_LISTEN_FDS_START, F_SETFL, O_NONBLOCK) < 0) {
        return failure("cannot make the admin socket non-blocking");
    }
    return Fd(SD_LISTEN_FDS_START);
}

Result<> serve(EventLoop& loop, const std::string& policy_file, const std::string& run_directory,
               const std::string& state_file) {
    raise_descriptor_limit();
    auto admin_socket = activated_admin_socket();
    if (!admin_socket) return error_of(admin_socket);
    auto store = Xenstore::open();
    if (!store) return error_of(store);
    if (auto left = leave_root(run_directory, state_file); !left) return left;

    Service service(loop, policy_file, launcher_socket);
    // Before libxenstore starts its thread.
    const auto hangup = loop.watch_signal(SIGHUP, [&] {
        sd_notify(0, "RELOADING=1");
        sd_notify(0,
                  service.reload() ? "READY=1\nSTATUS=" : "READY=1\nSTATUS=The policy has errors");
    });
    if (!hangup) return error_of(hangup);

    if (auto started = service.start(run_directory, std::move(*admin_socket), state_file);
        !started) {
        return started;
    }
    if (auto admitted = admit_proxy(run_directory); !admitted) return admitted;
    // Nothing that a guest or the proxy wrote has been read so far.
    if (auto restricted = restrict_syscalls(); !restricted) return restricted;
    GuestFinder finder(loop, service.channels(), std::move(*store));
    if (auto started = finder.start(); !started) return started;

    sd_notify(0, "READY=1");
    return loop.run([&] {
        finder.settle();
        return service.settle();
    });
}

}  // namespace
}  // namespace circuit::control

int main(int argc, char** argv) {
    using namespace circuit;
    std::string policy_file = policy::default_policy_file;
    std::string run_directory = default_run_directory;
    std::string state_file = control::default_state_file;
    const auto status = parse_flags(argc, argv, "Sets up circuits for Xen guests, by policy.",
                                    {{"policy", "FILE", "the main policy file", &policy_file},
                                     {"run-dir", "DIR", "where the sockets are", &run_directory},
                                     {"state", "FILE", "what outlasts a restart", &state_file}});
    if (status) return *status;
    return run_daemon([&](EventLoop& loop) {
        return control::serve(loop, policy_file, run_directory, state_file);
    });
}
