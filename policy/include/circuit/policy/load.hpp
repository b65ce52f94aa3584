// SPDX-License-Identifier: GPL-2.0-or-later
// From TOML files to a Policy, or to the list of what is wrong with them.
#pragma once

#include <cstdint>
#include <string>
#include <vector>

#include <tl/expected.hpp>

#include "circuit/policy/policy.hpp"

namespace circuit::policy {

inline constexpr const char* default_policy_file = "/etc/circuit/policy.toml";

struct Diagnostic {
    std::string file;
    std::uint32_t line = 0;    // from 1; 0 if the file as a whole is meant
    std::uint32_t column = 0;  // from 1, in characters
    std::string message;       // printable UTF-8

    // "file:line:column: message", safe for a terminal or the journal.
    [[nodiscard]] std::string to_string() const;
};

struct LoadResult {
    // All or nothing: the errors, never empty, are in the order of the files and their lines.
    tl::expected<Policy, std::vector<Diagnostic>> policy;
    std::vector<Diagnostic> warnings;
    std::vector<std::string> files;  // in the order read
};

// Reads `file`, then *.toml in name order from the folder named like it with ".d" in place of
// its extension (policy.toml, policy.d), if there is one.
[[nodiscard]] LoadResult load(const std::string& file = default_policy_file);

struct Source {
    std::string name;   // for diagnostics
    std::string bytes;  // as saved: UTF-8 or UTF-16
};

// As load(), for files that are already in memory. The first is the main file.
[[nodiscard]] LoadResult parse(const std::vector<Source>& sources);

}  // namespace circuit::policy
