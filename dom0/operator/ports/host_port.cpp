// SPDX-License-Identifier: GPL-2.0-or-later
#include "operator/ports/host_port.hpp"

#include <algorithm>

#include <fmt/core.h>

#include "operator/model/limits.hpp"

namespace circuit::control {
namespace {

std::size_t socket_count(const policy::Share& share) {
    std::size_t ports = 0;
    for (const auto& range : share.ports) ports += range.last - range.first + 1;
    return ports * share.protocols.size() * std::max<std::size_t>(share.addresses.size(), 1);
}

std::vector<HostPort> all_ports(const policy::Share& share) {
    std::vector<HostPort> all;
    for (const Protocol protocol : share.protocols) {
        for (const auto& range : share.ports) {
            for (unsigned port = range.first; port <= range.last; ++port) {
                const auto some = host_ports(share, protocol, port);
                all.insert(all.end(), some.begin(), some.end());
            }
        }
    }
    return all;
}

}  // namespace

std::string HostPort::to_string() const {
    const auto text = fmt::format("{} port {}", policy::to_string(protocol), endpoint.port);
    return on_every_address() ? text : text + " of " + endpoint.address.to_string();
}

std::vector<HostPort> host_ports(const policy::Share& share, Protocol protocol,
                                 std::uint16_t port) {
    if (share.addresses.empty()) return {{protocol, {Address(), port}}};
    std::vector<HostPort> ports;
    ports.reserve(share.addresses.size());
    for (const Address& address : share.addresses) ports.push_back({protocol, {address, port}});
    return ports;
}

std::vector<std::vector<HostPort>> reserved_ports(const policy::Policy& policy, PeerId proxy) {
    const auto& shares = policy.shares();
    std::vector<std::vector<HostPort>> reserved(shares.size());
    std::size_t left = limits::reserved_ports;
    // Shares that start VMs go first, as they cannot work otherwise.
    for (const bool starting : {true, false}) {
        for (std::size_t index = 0; index < shares.size(); ++index) {
            const policy::Share& share = shares[index];
            if (share.start_on_demand != starting || share.mode == policy::ShareMode::dynamic ||
                socket_count(share) > left || !proxies_for(policy, share).contains(proxy)) {
                continue;
            }
            reserved[index] = all_ports(share);
            left -= reserved[index].size();
        }
    }
    return reserved;
}

}  // namespace circuit::control
