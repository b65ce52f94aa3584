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

}  // namespace circuit::policy
