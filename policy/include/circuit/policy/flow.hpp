// SPDX-License-Identifier: GPL-2.0-or-later
// The question that a policy is asked, and its answer.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>
#include <vector>

#include "circuit/policy/address.hpp"

namespace circuit::policy {

enum class Hook : std::uint8_t {
    forward,  // VM to VM
    output,   // VM to the host or the outside
};
enum class Protocol : std::uint8_t { tcp, udp };
enum class Verdict : std::uint8_t { accept, reject, drop };

[[nodiscard]] std::string_view to_string(Hook hook);
[[nodiscard]] std::string_view to_string(Protocol protocol);
[[nodiscard]] std::string_view to_string(Verdict verdict);

struct Endpoint {
    std::string_view vm;  // the name that dom0 knows it by; empty if this end is not a VM
    Address address;
};

// One TCP connection or UDP flow that is about to be set up.
struct Flow {
    Hook hook = Hook::output;
    Protocol protocol = Protocol::tcp;
    Endpoint from;
    Endpoint to;
    std::uint16_t port = 0;  // of the destination
};

// What a decision needs to know about the world besides the flow.
struct Environment {
    // The addresses of the machine that runs the proxy. Loopback need not be listed.
    std::vector<Address> host_addresses;
};

struct Decision {
    Verdict verdict = Verdict::reject;
    // What decided: a rule's name, "CHAIN#N" for a rule without one, "CHAIN#policy", or
    // "builtin:REASON". Printable UTF-8 of at most 128 bytes.
    std::string rule;

    friend bool operator==(const Decision&, const Decision&) = default;
};

}  // namespace circuit::policy
