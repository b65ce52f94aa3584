// SPDX-License-Identifier: GPL-2.0-or-later
// The graph that jumps make of the chains.
#pragma once

#include <cstdint>
#include <string_view>
#include <vector>

#include "match.hpp"
#include "report.hpp"

namespace circuit::policy {

struct Jump {
    std::uint32_t target = 0;
    Position position;
};

struct ChainLinks {
    std::string_view name;
    std::size_t rule_count = 0;
    std::vector<Jump> jumps;
    Flags<Hook> hooks;  // its own, and after trace_jumps() those that lead to it
};

// Reports loops, and jumps that would make one decision go too deep or past too many rules.
void trace_jumps(std::vector<ChainLinks>& chains, Report& report);

}  // namespace circuit::policy
