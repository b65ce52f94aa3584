// SPDX-License-Identifier: GPL-2.0-or-later
#include "operator/service.hpp"

#include <fcntl.h>
#include <sys/file.h>
#include <sys/stat.h>

#include <fmt/core.h>

#include "common/host.hpp"
#include "operator/admin/access.hpp"
#include "operator/io/host_check.hpp"
#include "operator/model/limits.hpp"

namespace circuit::control {

Service::Service(EventLoop& loop, std::string policy_file, std::string launcher_path)
    : loop_(loop),
      status_{loop.now(), std::move(policy_file)},
      channels_(loop, std::move(launcher_path)),
      admin_(loop, channels_.core(), status_, [this] { reload(); }),
      host_retry_(loop, [this] { follow_host(); }) {}

Result<> Service::start(const std::string& run_directory, Fd admin_listener,
                        std::string state_file) {
    if (auto locked = lock(run_directory); !locked) return locked;
    if (auto started = channels_.start(); !started) return started;

    auto monitoring = on_readable(open_address_monitor(), [this](const Fd& monitor) {
        drain_address_monitor(monitor);
        follow_host();
    });
    if (!monitoring) return monitoring;
    // Without the host's addresses, a broad rule would open the host's own services.
    if (auto known = refresh_host(); !known) return known;
    reload();
    started_ = true;
    if (!state_file.empty()) channels_.keep_state_in(std::move(state_file));

    auto listening = on_readable(listen_unix(run_directory + proxy_socket_name),
                                 [this](const Fd& listener) { accept_proxy(listener); });
    if (!listening) return listening;
    const std::string path = run_directory + admin_socket_name;
    auto listener = admin_listener ? Result<Fd>(std::move(admin_listener)) : listen_unix(path);
    if (!listener) return error_of(listener);
    if (const auto group = find_admin_group()) open_to_group(path, *group);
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
    channels_.core().set_host(std::move(*host));
    return {};
}

void Service::follow_host() {
    if (const auto refreshed = refresh_host(); !refreshed) {
        log(Level::error, refreshed.error().to_string());
        host_retry_.start(limits::tick);
    }
}

policy::LoadResult Service::load_policy() {
    const auto now = std::chrono::floor<std::chrono::seconds>(std::chrono::system_clock::now());
    auto loaded = policy::load(status_.policy_file, now);
    if (!loaded.policy) return loaded;

    // At the start the proxy may still have the ports that an earlier operator gave it, so only
    // its own attempt can tell whether the host has one.
    const Core& core = channels_.core();
    auto found = check_against_host(*loaded.policy, [&](const HostPort& port) {
        return !started_ || core.ports().may_hold(port);
    });
    loaded.warnings.insert(loaded.warnings.end(), found.warnings.begin(), found.warnings.end());
    if (!found.errors.empty()) loaded.policy = tl::make_unexpected(std::move(found.errors));
    return loaded;
}

bool Service::reload() {
    follow_host();
    Core& core = channels_.core();
    auto loaded = load_policy();
    LoadReport& report = status_.latest_load;
    report = {std::move(loaded.files), {}, std::move(loaded.warnings)};
    for (const auto& warning : report.warnings) log(Level::warning, warning.to_string());

    if (!loaded.policy) {
        report.errors = std::move(loaded.policy.error());
        for (const auto& error : report.errors) log(Level::error, error.to_string());
        log(Level::error, status_.policy_valid ? "the policy has errors; the earlier one stays"
                                               : "the policy has errors; nothing is allowed");
        core.events().add_unlimited(
            {EventKind::reload_failed, "", std::nullopt, "", report.errors.front().to_string()});
        return false;
    }
    const auto message = fmt::format("loaded the policy; rules: {}", loaded.policy->rule_count());
    log(Level::info, message);
    if (started_) {
        core.events().add_unlimited({EventKind::reload, "", std::nullopt, "", message});
    }
    status_.policy_valid = true;
    status_.policy_files = report.files;
    report.reset = core.set_policy(std::move(*loaded.policy));
    return true;
}

void Service::accept_proxy(const Fd& listener) {
    auto socket = accept_privileged(listener);
    // A proxy that is turned away tries again, in case we had yet to see the last one leave.
    if (!socket || channels_.is_attached(proxy_peer)) return;
    channels_.attach(proxy_peer, std::make_unique<SocketStream>(std::move(*socket)));
}

bool Service::settle() {
    const bool more = channels_.settle();
    status_.state_errors = channels_.state().errors();
    admin_.settle();
    return more;
}

}  // namespace circuit::control
