// SPDX-License-Identifier: GPL-2.0-or-later
// The sockets that a policy's shares ask of the host.
#pragma once

#include <string>
#include <tuple>
#include <vector>

#include "operator/model/directory.hpp"

namespace circuit::control {

struct HostPort {
    Protocol protocol = Protocol::tcp;
    Endpoint endpoint;  // "::" stands for every address

    [[nodiscard]] bool on_every_address() const { return endpoint.address == Address(); }
    // "tcp port 443", or "tcp port 443 of 192.0.2.1"
    [[nodiscard]] std::string to_string() const;

    friend bool operator==(const HostPort&, const HostPort&) = default;
    friend bool operator<(const HostPort& a, const HostPort& b) {
        return a.protocol != b.protocol ? a.protocol < b.protocol : a.endpoint < b.endpoint;
    }
};

// One for each address of the share.
[[nodiscard]] std::vector<HostPort> host_ports(const policy::Share& share, Protocol protocol,
                                               std::uint16_t port);

// For each share, the ports that are taken from the host as the policy loads. The list is empty
// for a share that is dynamic or too large, whose ports are taken as VMs bind them, and for
// one that is at other proxies.
[[nodiscard]] std::vector<std::vector<HostPort>> reserved_ports(const policy::Policy& policy,
                                                                PeerId proxy);

}  // namespace circuit::control
