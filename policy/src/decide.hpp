// SPDX-License-Identifier: GPL-2.0-or-later
// From a flow to a verdict.
#pragma once

#include "circuit/policy/policy.hpp"
#include "model.hpp"

namespace circuit::policy {

// Whether the flow is new, and so subject to rate limits.
enum class Check : bool { first, again };

// `steps`, unless null, gets the way that the flow took.
[[nodiscard]] Decision evaluate(const Model& model, const Flow& flow,
                                const Environment& environment, const Moment& moment, Check check,
                                std::vector<Step>* steps = nullptr);

}  // namespace circuit::policy
