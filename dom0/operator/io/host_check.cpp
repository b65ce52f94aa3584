// SPDX-License-Identifier: GPL-2.0-or-later
#include "operator/io/host_check.hpp"

#include <map>

#include <fmt/core.h>

#include "circuit/policy/text.hpp"
#include "common/socket_address.hpp"
#include "common/transport.hpp"
#include "operator/model/limits.hpp"

namespace circuit::control {
namespace {

// Zero or the errno. The socket never listens, so no client can reach it.
int try_bind(const HostPort& port) {
    const int type = (port.protocol == Protocol::tcp ? SOCK_STREAM : SOCK_DGRAM) | SOCK_CLOEXEC;
    int family = port.endpoint.address.is_v4() ? AF_INET : AF_INET6;
    Fd fd(socket(family, type, 0));
    if (!fd && port.on_every_address()) {
        family = AF_INET;
        fd = Fd(socket(family, type, 0));
    }
    if (!fd) return errno;
    const int on = 1;
    const int off = 0;
    if (family == AF_INET6) setsockopt(fd.get(), IPPROTO_IPV6, IPV6_V6ONLY, &off, sizeof(off));
    // Connections that outlast their listener do not hold the port.
    if (port.protocol == Protocol::tcp) {
        setsockopt(fd.get(), SOL_SOCKET, SO_REUSEADDR, &on, sizeof(on));
    }
    const SocketAddress address = socket_address(port.endpoint, family);
    return bind(fd.get(), &address.any, sizeof(address)) == 0 ? 0 : errno;
}

void check_transports(const policy::Policy& policy, Findings& findings) {
    std::map<std::string, bool> algorithms;
    std::optional<bool> mptcp;
    for (const auto& rule : policy.rules()) {
        if (!rule.congestion.empty()) {
            const auto [known, is_new] = algorithms.try_emplace(rule.congestion);
            if (is_new) known->second = host_has_congestion(rule.congestion);
            if (!known->second) {
                findings.errors.push_back(rule.congestion_location.diagnose(
                    fmt::format("this host has no congestion control {}; see "
                                "\"sysctl net.ipv4.tcp_available_congestion_control\"",
                                policy::quote(rule.congestion))));
            }
        }
        if (rule.transport != policy::Transport::mptcp) continue;
        if (!mptcp) mptcp = host_has_mptcp();
        if (!*mptcp) {
            findings.errors.push_back(rule.transport_location.diagnose(
                "this host has no MPTCP; see \"sysctl net.mptcp.enabled\""));
        }
    }
}

void check_size(const policy::Share& share, Findings& findings) {
    const auto cause = fmt::format("only {} ports can be reserved in all", limits::reserved_ports);
    if (share.start_on_demand) {
        findings.errors.push_back(
            share.location.diagnose(cause + ", and start_on_demand needs that; share fewer"));
    } else if (share.mode != policy::ShareMode::dynamic && !share.every_port) {
        findings.warnings.push_back(
            share.location.diagnose(cause + ", so these are taken only when a VM binds them"));
    }
}

void check_ports(const policy::Share& share, const std::vector<HostPort>& ports,
                 const std::function<bool(const HostPort&)>& may_be_ours, Findings& findings) {
    bool warned = false;
    for (const HostPort& port : ports) {
        const int error = may_be_ours(port) ? 0 : try_bind(port);
        if (error == EADDRINUSE) {
            findings.errors.push_back(share.location.diagnose(
                fmt::format("the host already uses {}; \"ss -anp sport = :{}\" shows by what",
                            port.to_string(), port.endpoint.port)));
            return;
        }
        if (error == EADDRNOTAVAIL && !std::exchange(warned, true)) {
            findings.warnings.push_back(share.location.diagnose(
                fmt::format("the host has no address {}; the share works once it has",
                            port.endpoint.address.to_string())));
        }
    }
}

}  // namespace

Findings check_against_host(const policy::Policy& policy,
                            const std::function<bool(const HostPort&)>& may_be_ours) {
    Findings findings;
    // Only a network VM's own proxy can tell what it has, and that falls back and says so.
    if (policy.network_vms().empty()) check_transports(policy, findings);
    std::map<PeerId, std::vector<std::vector<HostPort>>> reserved;
    for (std::size_t index = 0; index < policy.shares().size(); ++index) {
        const policy::Share& share = policy.shares()[index];
        bool fits = true;
        for (const PeerId proxy : proxies_for(policy, share)) {
            if (!reserved.contains(proxy)) reserved[proxy] = reserved_ports(policy, proxy);
            const auto& ports = reserved[proxy][index];
            fits = fits && !ports.empty();
            if (proxy == proxy_peer) check_ports(share, ports, may_be_ours, findings);
        }
        if (!fits) check_size(share, findings);
    }
    return findings;
}

}  // namespace circuit::control
