// SPDX-License-Identifier: GPL-2.0-or-later
// The input hook as a flat list for the host's firewall.
#pragma once

#include <optional>

#include "model.hpp"

namespace circuit::policy {

// The rule at which the list could outgrow its limits, for some VM at some time. A policy without
// one needs no check when Policy::input_rules() is called.
[[nodiscard]] std::optional<RuleIndex> find_input_overflow(const Model& model);

// As Policy::input_rules().
[[nodiscard]] std::vector<InputRule> flatten_input(const Model& model, std::string_view vm,
                                                   std::span<const Address> addresses, Time now);

}  // namespace circuit::policy
