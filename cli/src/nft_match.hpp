// SPDX-License-Identifier: GPL-2.0-or-later
// Whether a condition of an nftables rule, in nft's JSON, holds for a client that we imagine.
#pragma once

#include <cstdint>
#include <map>
#include <optional>
#include <set>
#include <string>

#include "circuit/policy/address.hpp"
#include "value.hpp"

namespace circuit::cli {

// The first packet of a connection from another machine.
struct Probe {
    bool ipv4 = true;
    std::optional<policy::Address> address;  // of the host
    std::string proto;
    std::uint16_t port = 0;
};

// `maybe` depends on the client, or on something that we do not model. Ordered, so that the
// lesser of two is their conjunction.
enum class Holds : std::uint8_t { no, maybe, yes };

// The elements of a table's named sets, by "@name".
using NamedSets = std::map<std::string, Value>;

// `left` says what to look at in the packet; `op` and `right` are as in a "match" statement.
[[nodiscard]] Holds holds(const Value& left, const std::string& op, const Value& right,
                          const NamedSets& sets, const Probe& probe);

[[nodiscard]] bool is_destination_port(const Value& left);

// Adds the ports at which a comparison with `right` can change its result.
void add_port_boundaries(const Value& right, const NamedSets& sets, std::set<std::uint64_t>& ports);

}  // namespace circuit::cli
