// SPDX-License-Identifier: GPL-2.0-or-later
#include "operator/service.hpp"

#include <fcntl.h>
#include <sys/file.h>
#include <sys/stat.h>

#include <fmt/core.h>

#include "operator/host.hpp"
#include "operator/limits.hpp"

namespace circuit::control {

Service::Service(EventLoop& loop, std::string policy_file)
    : loop_(loop),
      status_{loop.now(), std::move(policy_file), false, {}},
      exchange_(loop),
      admin_(loop, exchange_.switchboard(), status_),
      host_retry_(loop, [this] { follow_host(); }) {}

Result<> Service::start(const std::string& run_directory, Fd admin_listener) {
    if (auto locked = lock(run_directory); !locked) return locked;

    auto monitoring = on_readable(open_address_monitor(), [this](const Fd& monitor) {
        drain_address_monitor(monitor);
        follow_host();
    });
    if (!monitoring) return monitoring;
    // Without the host's addresses, a broad rule would open the host's own services.
    if (auto known = refresh_host(); !known) return known;
    reload();

    auto listening = on_readable(listen_unix(run_directory + proxy_socket_name),
                                 [this](const Fd& listener) { accept_proxy(listener); });
    if (!listening) return listening;
    if (admin_listener) return admin_.start(std::move(admin_listener));
    auto listener = listen_unix(run_directory + admin_socket_name);
    if (!listener) return error_of(listener);
    return admin_.start(std::move(*listener));
}

// A second operator would take the first one's sockets.
Result<> Service::lock(const std::string& run_directory) {
    mkdir(run_directory.c_str(), 0755);
    const std::string path = run_directory + "/operator.lock";
    lock_ = Fd(open(path.c_str(), O_RDWR | O_CREAT | O_CLOEXEC, 0600));
    if (!lock_) return failure("cannot write to the run directory");
    if (flock(lock_.get(), LOCK_EX | LOCK_NB) < 0) {
        return failure("another operator uses the run directory", EBUSY);
    }
    return {};
}

Result<> Service::on_readable(Result<Fd> fd, std::function<void(const Fd&)> callback) {
    if (!fd) return error_of(fd);
    Source& source = sources_.emplace_back(Source{std::move(*fd), {}});
    auto watch = loop_.watch(
        source.fd.get(), EPOLLIN,
        [&source, callback = std::move(callback)](std::uint32_t) { callback(source.fd); });
    if (!watch) return error_of(watch);
    source.watch = std::move(*watch);
    return {};
}

Result<> Service::refresh_host() {
    auto host = read_host();
    if (!host) return error_of(host);
    exchange_.switchboard().set_host(std::move(*host));
    return {};
}

void Service::follow_host() {
    if (const auto refreshed = refresh_host(); !refreshed) {
        log(Level::error, refreshed.error().to_string());
        host_retry_.start(limits::tick);
    }
}

bool Service::reload() {
    follow_host();
    auto loaded = policy::load(status_.policy_file);
    for (const auto& warning : loaded.warnings) log(Level::warning, warning.to_string());
    if (!loaded.policy) {
        status_.policy_errors = std::move(loaded.policy.error());
        for (const auto& error : status_.policy_errors) log(Level::error, error.to_string());
        log(Level::error, status_.policy_valid ? "the policy has errors; the earlier one stays"
                                               : "the policy has errors; nothing is allowed");
        return false;
    }
    status_.policy_valid = true;
    status_.policy_errors.clear();
    log(Level::info, fmt::format("loaded the policy; rules: {}", loaded.policy->rule_count()));
    exchange_.switchboard().set_policy(std::move(*loaded.policy));
    return true;
}

void Service::accept_proxy(const Fd& listener) {
    auto socket = accept_privileged(listener);
    // A proxy that is turned away tries again, in case we had yet to see the last one leave.
    if (!socket || exchange_.is_attached(proxy_peer)) return;
    exchange_.attach(proxy_peer, std::make_unique<SocketStream>(std::move(*socket)));
}

bool Service::settle() {
    const bool more = exchange_.settle();
    admin_.settle();
    return more;
}

}  // namespace circuit::control
