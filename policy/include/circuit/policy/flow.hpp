// SPDX-License-Identifier: GPL-2.0-or-later
// The question that a policy is asked, and its answer.
#pragma once

#include <chrono>
#include <cstdint>
#include <functional>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <vector>

#include "circuit/policy/address.hpp"

namespace circuit::policy {

enum class Hook : std::uint8_t {
    forward,  // VM to VM
    output,   // VM to the host or the outside
    input,    // the outside to a VM, by a shared port
    bind,     // a VM takes a shared port
};
enum class Protocol : std::uint8_t { tcp, udp };
enum class Verdict : std::uint8_t { accept, reject, drop };
enum class Transport : std::uint8_t { tcp, mptcp };

[[nodiscard]] std::string_view to_string(Hook hook);
[[nodiscard]] std::string_view to_string(Protocol protocol);
[[nodiscard]] std::string_view to_string(Verdict verdict);
[[nodiscard]] std::string_view to_string(Transport transport);

// By the wall clock, which the caller reads.
using Time = std::chrono::sys_seconds;
// "2031-05-04T12:00:00Z"
[[nodiscard]] std::string to_string(Time time);

// A place in Policy::rules(). It holds for one loaded policy.
using RuleIndex = std::uint32_t;

struct PortRange {
    std::uint16_t first = 0;
    std::uint16_t last = 0;

    [[nodiscard]] bool contains(std::uint16_t port) const { return port >= first && port <= last; }
    // "443" or "8000-8099"
    [[nodiscard]] std::string to_string() const;

    friend bool operator==(const PortRange&, const PortRange&) = default;
};

// A token bucket that holds `burst` tokens and gains `count` in each `period`.
struct RateLimit {
    std::uint32_t count = 1;         // from 1 to 1,000,000, as is `burst`
    std::chrono::seconds period{1};  // a second, a minute, an hour or a day
    std::uint32_t burst = 1;

    // Between two tokens; never zero.
    [[nodiscard]] std::chrono::microseconds interval() const {
        return std::chrono::microseconds(period) / count;
    }
    // "200/second", or "10/minute burst 3"
    [[nodiscard]] std::string to_string() const;

    friend bool operator==(const RateLimit&, const RateLimit&) = default;
};

struct Endpoint {
    std::string_view vm;  // the name that dom0 knows it by; empty if this end is not a VM
    Address address;
};

// One TCP connection or UDP flow that is about to be set up, or a port about to be taken.
//
//   input: `from` is the client; `to` is the VM, with its first address of the client's family.
//   bind:  `from` is the VM; `to` has the share's address, or "::" if it has none.
struct Flow {
    Hook hook = Hook::output;
    Protocol protocol = Protocol::tcp;
    Endpoint from;
    Endpoint to;
    std::uint16_t port = 0;  // of the destination; on input and bind, the host's shared port
};

// What a decision needs to know about the machine.
struct Environment {
    // The addresses of the machine that runs the proxy. Loopback need not be listed.
    std::vector<Address> host_addresses;
};

// What changes from one decision to the next.
struct Moment {
    Time now = Time::max();  // a rule stops matching at its `expires`
    // The DNS names for which the calling VM was told the destination's address: the name that it
    // asked for, and any alias on the way. Letter case and a final dot do not matter.
    std::span<const std::string> names = {};
    // Takes a token from the rule's bucket, and says whether there was one. It is asked only when
    // all else in the rule matches. Without it, every bucket has a token.
    std::function<bool(RuleIndex, const RateLimit&)> take_token = {};
};

struct Decision {
    Verdict verdict = Verdict::reject;
    // What decided: a rule's name, "CHAIN#N" for a rule without one, "CHAIN#policy", or
    // "builtin:REASON". Printable UTF-8 of at most 128 bytes.
    std::string rule;
    std::optional<RuleIndex> index = {};  // if a rule decided
    // Every rule that matched, in order: jumps, returns and the one that decided. For counters.
    std::vector<RuleIndex> matched = {};
    bool log = false;  // one of `matched` asks for it
    // When the first of `matched` expires, and the flow has to be judged again.
    std::optional<Time> expires = {};
    // For the proxy's socket. Set only if TCP is accepted on the output hook.
    std::string congestion = {};  // at most 15 bytes; empty for the host's default
    Transport transport = Transport::tcp;

    friend bool operator==(const Decision&, const Decision&) = default;
};

}  // namespace circuit::policy
