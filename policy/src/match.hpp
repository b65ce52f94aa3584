// SPDX-License-Identifier: GPL-2.0-or-later
// A rule in the form in which it is matched.
#pragma once

#include <algorithm>
#include <cstdint>
#include <optional>
#include <vector>

#include "catalog.hpp"
#include "circuit/policy/flow.hpp"

namespace circuit::policy {

// It starts with the values of Verdict.
enum class Action : std::uint8_t { accept, reject, drop, return_, jump };

// A small set of the values of an enumeration.
template <typename Enum>
class Flags {
  public:
    constexpr Flags() = default;
    constexpr Flags(std::initializer_list<Enum> values) {
        for (const Enum value : values) add(value);
    }
    constexpr void add(Enum value) { bits_ |= 1U << static_cast<unsigned>(value); }
    constexpr void add(Flags others) { bits_ |= others.bits_; }
    [[nodiscard]] constexpr bool has(Enum value) const { return meets({value}); }
    [[nodiscard]] constexpr bool meets(Flags others) const { return (bits_ & others.bits_) != 0; }
    [[nodiscard]] constexpr bool empty() const { return bits_ == 0; }

  private:
    std::uint8_t bits_ = 0;
};

inline constexpr PortRange all_ports{1, 65535};

// A list that is empty holds for every flow. What only a rule that matched needs is in RuleInfo.
struct Rule {
    Atoms from;  // sorted, as is `to`
    Atoms to;
    std::vector<PortRange> ports;  // sorted and disjoint
    std::optional<Time> expires;
    std::uint32_t target = 0;  // the chain of a jump
    Flags<Protocol> protocols{Protocol::tcp, Protocol::udp};
    Action action = Action::reject;

    [[nodiscard]] bool expired(Time now) const { return expires && now >= *expires; }
    [[nodiscard]] std::optional<Verdict> verdict() const {
        return action < Action::return_ ? std::optional(static_cast<Verdict>(action))
                                        : std::nullopt;
    }
    // The range that holds `port`.
    [[nodiscard]] std::optional<PortRange> range_of(std::uint16_t port) const {
        if (ports.empty()) return all_ports;
        const auto range = std::partition_point(
            ports.begin(), ports.end(), [port](const PortRange& low) { return low.last < port; });
        return range != ports.end() && range->contains(port) ? std::optional(*range) : std::nullopt;
    }
};

[[nodiscard]] inline bool selects(const Atoms& selector, const Atoms& end) {
    return selector.empty() || intersects(selector, end);
}

}  // namespace circuit::policy
