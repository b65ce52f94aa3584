// SPDX-License-Identifier: GPL-2.0-or-later
// What a policy means, with its spelling and its files gone.
#pragma once

#include <functional>
#include <map>
#include <optional>
#include <set>
#include <string>
#include <string_view>
#include <vector>

#include "circuit/policy/policy.hpp"

namespace circuit::policy {

using TagSet = std::set<std::string, std::less<>>;

// One [vm.NAME] or [vm."PATTERN"] table.
struct VmTable {
    std::string pattern;
    std::vector<Address> addresses;
    TagSet tags;
    std::optional<std::vector<Prefix>> routes;
    std::optional<std::vector<Address>> dns;
};

// The value of `from` or `to`: an end matches if any one member does.
struct Selector {
    std::vector<std::string> vm_patterns;
    TagSet tags;
    std::vector<Prefix> prefixes;
    bool host = false;
};

struct PortRange {
    std::uint16_t first = 0;
    std::uint16_t last = 0;
};

// A condition that is absent or empty holds for every flow.
struct Rule {
    std::string label;
    std::optional<Selector> from;
    std::optional<Selector> to;
    std::vector<Protocol> protocols;
    std::vector<PortRange> ports;
    Verdict verdict = Verdict::reject;
};

struct Chain {
    std::string name;
    std::optional<Verdict> policy;  // absent: the hook's own default
    std::vector<Rule> rules;
};

struct Model {
    bool deny_all = false;
    std::optional<Prefix> ipv4_pool;
    std::optional<Prefix> ipv6_pool;
    AddressSet fixed_addresses;
    std::map<std::string, VmTable, std::less<>> named_vms;
    std::vector<VmTable> vm_patterns;  // the most specific first
    std::vector<Chain> chains;
    std::map<Hook, std::size_t> hooks;  // into `chains`

    // The tables that match `vm`, the most specific first.
    [[nodiscard]] std::vector<const VmTable*> tables_for(std::string_view vm) const;
};

}  // namespace circuit::policy
