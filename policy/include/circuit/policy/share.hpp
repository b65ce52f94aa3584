// SPDX-License-Identifier: GPL-2.0-or-later
// Ports of the host that lead to VMs.
#pragma once

#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "circuit/policy/flow.hpp"
#include "circuit/policy/location.hpp"

namespace circuit::policy {

enum class ShareMode : std::uint8_t {
    fixed,     // the ports belong to one VM
    dynamic,   // the first VM to bind a port has it
    balanced,  // TCP connections are spread over the VMs that listen
};

[[nodiscard]] std::string_view to_string(ShareMode mode);

// No two shares of a policy have an address, a protocol and a port in common.
struct Share {
    std::vector<Address> addresses;   // empty: every address of the host
    std::vector<PortRange> ports;     // the host's; never empty; sorted and disjoint
    bool every_port = false;          // `ports` is 1-65535; `addresses` is then not empty
    std::vector<Protocol> protocols;  // never empty; TCP alone if balanced
    ShareMode mode = ShareMode::fixed;
    std::vector<std::string> vm_patterns;  // the "vm:" members of `vms`, without that prefix
    std::vector<std::string> tags;         // the "tag:" members; see Policy::share_admits
    // The VMs that it admits and whose names the policy knows: exactly one if it is fixed, and at
    // least one if `start_on_demand`.
    std::vector<std::string> vm_names;
    // The VM's port for the first of `ports`, which is then one range. The others follow it.
    std::optional<std::uint16_t> to_port;
    bool start_on_demand = false;  // if so, it has TCP and is not dynamic
    Location location;             // of its `ports`, or else of its `address`

    [[nodiscard]] bool has(Protocol protocol) const;
    [[nodiscard]] bool covers(Protocol protocol, std::uint16_t host_port) const;
    // `host_port` is one of `ports`.
    [[nodiscard]] std::uint16_t guest_port(std::uint16_t host_port) const;
    // The port of the host that leads to `guest_port`, if one does.
    [[nodiscard]] std::optional<std::uint16_t> host_port(std::uint16_t guest_port) const;
    // `ports` as the VM sees them.
    [[nodiscard]] std::vector<PortRange> guest_ports() const;
};

// Why no rule can let a client in.
struct Objection {
    const char* rule;  // as in Decision
    const char* reason;
};

struct Client {
    Address address;
    bool has_vm_address = false;
    bool by_dom0 = true;  // and not by a network VM
};

// `shared` is the share's address, or "::" if it has every one.
[[nodiscard]] std::optional<Objection> objection_to(const Client& client, const Address& shared);

}  // namespace circuit::policy
