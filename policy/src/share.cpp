// SPDX-License-Identifier: GPL-2.0-or-later
#include "circuit/policy/share.hpp"

#include <algorithm>

namespace circuit::policy {
namespace {

// From a port of the host to the VM's.
int offset(const Share& share) {
    return share.to_port ? *share.to_port - share.ports.front().first : 0;
}

bool has_port(const Share& share, int port) {
    return std::any_of(share.ports.begin(), share.ports.end(), [port](const PortRange& range) {
        return port >= range.first && port <= range.last;
    });
}

}  // namespace

std::string_view to_string(ShareMode mode) {
    if (mode == ShareMode::fixed) return "fixed";
    return mode == ShareMode::dynamic ? "dynamic" : "balanced";
}

bool Share::has(Protocol protocol) const {
    return std::find(protocols.begin(), protocols.end(), protocol) != protocols.end();
}

bool Share::covers(Protocol protocol, std::uint16_t host_port) const {
    return has(protocol) && has_port(*this, host_port);
}

std::uint16_t Share::guest_port(std::uint16_t host_port) const {
    return static_cast<std::uint16_t>(host_port + offset(*this));
}

std::optional<std::uint16_t> Share::host_port(std::uint16_t guest_port) const {
    const int port = guest_port - offset(*this);
    return has_port(*this, port) ? std::optional(static_cast<std::uint16_t>(port)) : std::nullopt;
}

std::vector<PortRange> Share::guest_ports() const {
    auto ranges = ports;
    for (auto& range : ranges) range = {guest_port(range.first), guest_port(range.last)};
    return ranges;
}

// A proxy speaks only for the outside, and must not pass a client off as a VM. Nor as the VM's own
// loopback, which its servers may trust, unless the share is on dom0's loopback by choice.
std::optional<Objection> objection_to(const Client& client, const Address& shared) {
    const Address& address = client.address;
    if (address.is_loopback() && !(shared.is_loopback() && client.by_dom0)) {
        return Objection{"builtin:loopback",
                         "the VM would take a loopback client for its own; use another address of "
                         "the host"};
    }
    if (client.has_vm_address || address.is_unspecified() || address.is_multicast() ||
        address.is_broadcast()) {
        return Objection{client.has_vm_address ? "builtin:vm-range" : "builtin:multicast",
                         "the client's address is not one of the outside"};
    }
    return std::nullopt;
}

}  // namespace circuit::policy
