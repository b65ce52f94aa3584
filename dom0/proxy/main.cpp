// SPDX-License-Identifier: GPL-2.0-or-later
// circuit-proxy: joins guests' circuits to the host's sockets.
#include <algorithm>
#include <charconv>

#include <fmt/core.h>
#include <systemd/sd-daemon.h>

#include "common/daemon.hpp"
#include "common/unix_socket.hpp"
#include "proxy/confinement.hpp"
#include "proxy/host/interface.hpp"
#include "proxy/host_watch.hpp"
#include "proxy/network_vm.hpp"

namespace circuit::proxy {
namespace {

constexpr int exit_usage = 2;

std::optional<std::size_t> parse_count(std::string_view text, std::size_t most) {
    std::size_t count = 0;
    const auto [end, error] = std::from_chars(text.begin(), text.end(), count);
    if (error != std::errc() || end != text.end() || count > most) return std::nullopt;
    return count;
}

Result<> serve(EventLoop& loop, const std::string& run_directory, Limits limits) {
    const std::size_t descriptors = raise_descriptor_limit();
    const std::size_t for_circuits =
        descriptors - std::min(limits::reserved_descriptors, descriptors / 2);
    limits.circuits.in_all = std::min(limits.circuits.in_all, for_circuits);
    limits.socket_memory = usual_socket_memory();

    const bool in_guest = is_in_guest();
    if (auto left = leave_root(in_guest); !left) return left;
    if (auto restricted = restrict_syscalls(in_guest || has_interface()); !restricted)
        return restricted;
    Proxy proxy(
        loop, limits,
        in_guest ? offer_channel_to_operator : dial_socket(run_directory + proxy_socket_name),
        open_xen_domain, make_nftables_table());
    HostWatch host(loop, proxy, in_guest);
    if (auto started = host.start(); !started) return started;
    sd_notify(0, "READY=1");
    return loop.run([&] { return proxy.settle(); });
}

}  // namespace
}  // namespace circuit::proxy

int main(int argc, char** argv) {
    using namespace circuit;
    std::string run_directory = default_run_directory;
    std::string interface;
    std::string workers = std::to_string(proxy::Workers::usual_count());
    const auto status =
        parse_flags(argc, argv, "Carries Xen guests' circuits to the host and beyond it.",
                    {{"run-dir", "DIR", "where the operator's socket is", &run_directory},
                     {"interface", "NAME", "use no other network interface", &interface},
                     {"workers", "N", "threads for bulk transfers", &workers}});
    if (status) return *status;

    proxy::Limits limits;
    const auto count = proxy::parse_count(workers, proxy::limits::most_workers);
    if (!count) {
        fmt::print(stderr, "--workers needs a number from 0 to {}.\n", proxy::limits::most_workers);
        return proxy::exit_usage;
    }
    limits.workers = *count;
    if (const auto kept = proxy::keep_to_interface(interface); !kept) {
        fmt::print(stderr, "{}\n", kept.error().to_string());
        return proxy::exit_usage;
    }
    return run_daemon([&](EventLoop& loop) { return proxy::serve(loop, run_directory, limits); });
}
