// SPDX-License-Identifier: GPL-2.0-or-later
// Running one of the host's own programs.
#pragma once

#include <chrono>
#include <string>
#include <vector>

#include <tl/expected.hpp>

namespace circuit::cli {

// Whether PATH leads to such a program.
[[nodiscard]] bool has_tool(const std::string& name);

// Looks the program up in PATH, with no shell. Returns its standard output, or why there is none.
[[nodiscard]] tl::expected<std::string, std::string> run_tool(std::vector<std::string> words,
                                                              std::chrono::seconds timeout);

}  // namespace circuit::cli
