// SPDX-License-Identifier: GPL-2.0-or-later
// The host's own nftables rules, as far as they decide whether a client reaches a share.
#pragma once

#include <map>
#include <optional>
#include <set>
#include <string>
#include <vector>

#include "nft_match.hpp"

namespace circuit::cli {

struct Obstacle {
    Probe probe;
    std::string chain;                    // "FAMILY TABLE CHAIN", as nft takes it
    std::optional<std::uint64_t> handle;  // of the rule; none for the chain's policy
    bool for_all_clients = true;
};

class Firewall {
  public:
    // Takes the output of "nft -j list ruleset".
    explicit Firewall(const Value& ruleset);

    // Takes an entry of "ports". One that stops all clients comes before one that stops some.
    [[nodiscard]] std::optional<Obstacle> obstacle_to(const Value& share) const;

  private:
    struct Table {
        std::string family;
        std::map<std::string, std::vector<Value>> rules;  // by chain
        std::map<std::string, bool> hooked_chains;        // true if its policy is to drop
        NamedSets sets;
    };
    class Walk;

    [[nodiscard]] std::vector<Probe> probes_for(const Value& share) const;

    std::map<std::string, Table> tables_;  // by "FAMILY TABLE"
    // Between two of these, every port fares alike.
    std::set<std::uint64_t> port_boundaries_;
};

}  // namespace circuit::cli
