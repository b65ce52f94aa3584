// SPDX-License-Identifier: GPL-2.0-or-later
// One [[chain.*.rule]].
#pragma once

#include <optional>

#include "model.hpp"
#include "read_selector.hpp"
#include "reader.hpp"

namespace circuit::policy {

extern const Vocabulary rule_keys;

// A rule whose keys have been checked, and whose jump has been followed.
struct RuleDraft {
    Position position;
    Fields fields;
    std::optional<std::uint32_t> target;
};

// Appends the rule to `model`, as the next of `chain`. `hooks` are those that lead to the chain.
void read_rule(const RuleDraft& draft, ChainInfo& chain, Flags<Hook> hooks, Reader& reader,
               SelectorReader& selectors, Model& model);

}  // namespace circuit::policy
