// SPDX-License-Identifier: GPL-2.0-or-later
// The checks of "doctor". They take the operator's results, and change nothing.
#pragma once

#include <chrono>
#include <cstdint>
#include <string>
#include <vector>

#include "value.hpp"

namespace circuit::cli {

enum class Severity : std::uint8_t { skipped, warning, fault };

struct Finding {
    Severity severity;
    std::string problem;
    std::string advice;
};
using Findings = std::vector<Finding>;

[[nodiscard]] Findings check_operator(const Value& status);
[[nodiscard]] Findings check_policy_state(const Value& status);
[[nodiscard]] Findings check_proxy(const Value& status);
[[nodiscard]] Findings check_guests(const Value& status, const Value& vms);
[[nodiscard]] Findings check_shares(const Value& shares);
[[nodiscard]] Findings check_families(const Value& shares, const Value& vms);

// These two run a tool of the host, and give it `timeout`.
[[nodiscard]] Findings check_grants(const Value& vms, const Value& circuits,
                                    std::chrono::seconds timeout);
[[nodiscard]] Findings check_firewall(const Value& shares, std::chrono::seconds timeout);

}  // namespace circuit::cli
