// SPDX-License-Identifier: GPL-2.0-or-later
// From TOML files to a Policy, or to the list of what is wrong with them.
#pragma once

#include <optional>
#include <string>
#include <vector>

#include <tl/expected.hpp>

#include "circuit/policy/location.hpp"
#include "circuit/policy/policy.hpp"

namespace circuit::policy {

inline constexpr const char* default_policy_file = "/etc/circuit/policy.toml";

struct LoadResult {
    // All or nothing: the errors, never empty, are in the order of the files and their lines.
    tl::expected<Policy, std::vector<Diagnostic>> policy;
    std::vector<Diagnostic> warnings;
    std::vector<std::string> files;  // in the order read
};

// Reads `file`, then *.toml in name order from the folder named like it with ".d" in place of
// its extension (policy.toml, policy.d), if there is one. Given the time, it also warns of
// rules that have expired.
[[nodiscard]] LoadResult load(const std::string& file = default_policy_file,
                              std::optional<Time> now = {});

struct Source {
    std::string name;   // for diagnostics
    std::string bytes;  // as saved: UTF-8 or UTF-16
};

// As load(), for files that are already in memory. The first is the main file.
[[nodiscard]] LoadResult parse(const std::vector<Source>& sources, std::optional<Time> now = {});

}  // namespace circuit::policy
