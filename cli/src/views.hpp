// SPDX-License-Identifier: GPL-2.0-or-later
// The operator's results as text. Each throws Malformed if a field is missing or mistyped.
#pragma once

#include <string>
#include <vector>

#include "commands.hpp"
#include "terminal.hpp"
#include "value.hpp"

namespace circuit::cli {

[[nodiscard]] std::string format_status(const Value& status, const Painter& paint);
[[nodiscard]] std::string format_policy(const Value& policy, const Painter& paint);

[[nodiscard]] std::string format_vms(const std::vector<Value>& vms, const Options& options,
                                     const Painter& paint);
[[nodiscard]] std::string format_circuits(const std::vector<Value>& circuits,
                                          const Options& options, const Painter& paint);
[[nodiscard]] std::string format_ports(const std::vector<Value>& shares, const Options& options,
                                       const Painter& paint);

}  // namespace circuit::cli
