// SPDX-License-Identifier: GPL-2.0-or-later
// Patterns of VM names: `*` stands for any text and `?` for one character.
#pragma once

#include <cstddef>
#include <string_view>

namespace circuit::policy {

[[nodiscard]] bool has_wildcard(std::string_view pattern);
[[nodiscard]] bool pattern_matches(std::string_view pattern, std::string_view name);

// Of two patterns that match a name, the one with the higher figure says more about it.
[[nodiscard]] std::size_t specificity(std::string_view pattern);

}  // namespace circuit::policy
