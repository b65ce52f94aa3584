// SPDX-License-Identifier: GPL-2.0-or-later
// Finds the few rules of a chain that could match a flow, without looking at the others.
//
// Each rule is filed under whichever of its source, destination and port it shares with the fewest
// other rules. A pile that is still large is split again by one of the remaining two.
#pragma once

#include <cstdint>
#include <span>
#include <unordered_map>
#include <vector>

#include "match.hpp"

namespace circuit::policy {

class Sieve {
  public:
    Sieve() = default;
    // `first` is the index of the first of `rules`.
    Sieve(std::span<const Rule> rules, RuleIndex first);

    // In order. Every rule whose `from`, `to` and `dport` match is among them.
    [[nodiscard]] std::vector<RuleIndex> candidates(const Atoms& from, const Atoms& to,
                                                    std::uint16_t port) const;

  private:
    enum class Axis : std::uint8_t { from, to, port };
    struct Pile {
        std::vector<RuleIndex> rules;  // those that are not filed further down
        Flags<Axis> splits;
    };
    struct Item;
    struct Probe;

    void fill(std::uint32_t pile, const std::vector<Item>& items, Flags<Axis> used);
    void collect(std::uint32_t pile, const Probe& probe, std::vector<RuleIndex>& found) const;

    std::vector<Pile> piles_{1};
    std::unordered_map<std::uint64_t, std::uint32_t> below_;  // by pile, axis and key
};

}  // namespace circuit::policy
