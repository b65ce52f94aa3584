// SPDX-License-Identifier: GPL-2.0-or-later
#include "sieve.hpp"

#include <array>
#include <limits>

namespace circuit::policy {
namespace {

using Keys = std::vector<std::uint32_t>;

constexpr std::size_t axis_count = 3;
// Trying this many rules is cheaper than one more split.
constexpr std::size_t small_pile = 3;
// Filing a rule under two long lists would take their product in memory.
constexpr std::size_t most_copies = 16;

// A range is filed under a few aligned blocks of one of these sizes, which may reach past it.
constexpr std::array<unsigned, 3> block_bits{0, 6, 11};
constexpr unsigned most_blocks = 4;

std::uint32_t port_key(unsigned bits, unsigned block) { return bits << 16 | block; }

Keys port_keys(const std::vector<PortRange>& ranges) {
    Keys keys;
    for (const auto [first, last] : ranges) {
        for (const unsigned bits : block_bits) {
            const unsigned low = first >> bits;
            const unsigned high = last >> bits;
            if (high - low >= most_blocks && bits != block_bits.back()) continue;
            for (unsigned block = low; block <= high; ++block)
                keys.push_back(port_key(bits, block));
            break;
        }
    }
    sort_unique(keys);
    return keys;
}

// The limit on values keeps atoms far below 2^30.
std::uint64_t slot(std::uint32_t pile, std::size_t axis, std::uint32_t key) {
    return std::uint64_t{pile} << 32 | axis << 30 | key;
}

}  // namespace

struct Sieve::Probe {
    std::array<std::span<const std::uint32_t>, axis_count> keys;
};

struct Sieve::Item {
    RuleIndex rule = 0;
    const Probe* filing = nullptr;
    std::size_t copies = 1;  // how many piles of this depth hold the rule
};

Sieve::Sieve(std::span<const Rule> rules, RuleIndex first) {
    std::vector<Keys> ports(rules.size());
    std::vector<Probe> filings(rules.size());
    std::vector<Item> items(rules.size());
    for (RuleIndex i = 0; i < rules.size(); ++i) {
        ports[i] = port_keys(rules[i].ports);
        filings[i].keys = {rules[i].from, rules[i].to, ports[i]};
        items[i] = {first + i, &filings[i]};
    }
    fill(0, items, {});
}

void Sieve::fill(std::uint32_t pile, const std::vector<Item>& items, Flags<Axis> used) {
    if (items.size() <= small_pile) {
        for (const Item& item : items) piles_[pile].rules.push_back(item.rule);
        return;
    }
    const auto keys_of = [&](const Item& item, std::size_t axis) {
        const auto keys = item.filing->keys[axis];
        const bool affordable =
            pile == 0 || keys.size() == 1 || keys.size() * item.copies <= most_copies;
        return affordable && !used.has(static_cast<Axis>(axis)) ? keys : keys.first(0);
    };

    std::unordered_map<std::uint64_t, std::size_t> crowd;
    for (const Item& item : items) {
        for (std::size_t axis = 0; axis < axis_count; ++axis) {
            for (const auto key : keys_of(item, axis)) ++crowd[slot(pile, axis, key)];
        }
    }

    std::unordered_map<std::uint64_t, std::vector<Item>> filed;
    for (const Item& item : items) {
        std::size_t best_axis = axis_count;
        auto least = std::numeric_limits<std::size_t>::max();
        for (std::size_t axis = 0; axis < axis_count; ++axis) {
            std::size_t company = 0;
            for (const auto key : keys_of(item, axis)) company += crowd[slot(pile, axis, key)];
            if (company > 0 && company < least) {
                least = company;
                best_axis = axis;
            }
        }
        if (best_axis == axis_count) {
            piles_[pile].rules.push_back(item.rule);
            continue;
        }
        const auto keys = keys_of(item, best_axis);
        for (const auto key : keys) {
            filed[slot(pile, best_axis, key)].push_back(
                {item.rule, item.filing, item.copies * keys.size()});
        }
    }

    for (const auto& [place, lower_items] : filed) {
        const auto axis = static_cast<Axis>(place >> 30 & 3);
        const auto lower = static_cast<std::uint32_t>(piles_.size());
        piles_.emplace_back();
        piles_[pile].splits.add(axis);
        below_.emplace(place, lower);
        auto lower_used = used;
        lower_used.add(axis);
        fill(lower, lower_items, lower_used);
    }
}

std::vector<RuleIndex> Sieve::candidates(const Atoms& from, const Atoms& to,
                                         std::uint16_t port) const {
    std::array<std::uint32_t, block_bits.size()> blocks{};
    for (std::size_t i = 0; i < blocks.size(); ++i) {
        blocks[i] = port_key(block_bits[i], port >> block_bits[i]);
    }
    std::vector<RuleIndex> found;
    found.reserve(16);
    collect(0, {{from, to, blocks}}, found);
    sort_unique(found);
    return found;
}

void Sieve::collect(std::uint32_t pile, const Probe& probe, std::vector<RuleIndex>& found) const {
    const Pile& here = piles_[pile];
    found.insert(found.end(), here.rules.begin(), here.rules.end());
    for (std::size_t axis = 0; axis < axis_count; ++axis) {
        if (!here.splits.has(static_cast<Axis>(axis))) continue;
        for (const auto key : probe.keys[axis]) {
            const auto lower = below_.find(slot(pile, axis, key));
            if (lower != below_.end()) collect(lower->second, probe, found);
        }
    }
}

}  // namespace circuit::policy
