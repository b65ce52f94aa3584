// SPDX-License-Identifier: GPL-2.0-or-later
// Rules and chains, as listings and the host's firewall need them.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include "circuit/policy/flow.hpp"
#include "circuit/policy/location.hpp"

namespace circuit::policy {

struct RuleInfo {
    std::string label;  // as in Decision::rule; two rules may have the same name
    std::string chain;
    std::uint32_t number = 0;  // in its chain, from 1
    Location location;
    // The whole rule on one line, as in "from tag:web proto tcp dport 443 accept". With `chain`, it
    // recognises a rule that a reload left unchanged.
    std::string text;
    std::string action;  // "accept", "reject", "drop", "return" or "jump CHAIN"
    std::optional<RateLimit> limit;
    std::optional<Time> expires;
    bool log = false;
    std::string congestion;  // empty if the rule names none
    Location congestion_location;
    Transport transport = Transport::tcp;
    Location transport_location;
};

struct ChainInfo {
    std::string name;
    std::optional<Hook> hook;
    std::optional<Verdict> policy;  // set if `hook` is, to the hook's default if need be
    RuleIndex first_rule = 0;       // a chain's rules are adjacent
    RuleIndex rule_count = 0;
};

struct SetInfo {
    std::string name;
    std::size_t size = 0;
};

// One step of the input hook for one VM, with jumps, returns and `to` worked out.
struct InputRule {
    std::vector<Prefix> sources;  // never empty; sorted, disjoint, and all of one family
    Protocol protocol = Protocol::tcp;
    std::vector<PortRange> ports;  // the host's; never empty; sorted and disjoint
    // Past this rate the step does not match. Steps with the same `index` are one rule, and should
    // share one bucket.
    std::optional<RateLimit> limit;
    bool log = false;
    // Absent for a jump or a return, which only counts and logs: go on to the next step.
    std::optional<Verdict> verdict;
    std::optional<RuleIndex> index;  // absent for the chain's policy or a builtin verdict
    std::string label;
};

}  // namespace circuit::policy
