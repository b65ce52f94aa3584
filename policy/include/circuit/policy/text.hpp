// SPDX-License-Identifier: GPL-2.0-or-later
// Making text from files and peers safe to show.
#pragma once

#include <string>
#include <string_view>

namespace circuit::policy {

// Replaces control characters, invisible and direction-changing characters, and bytes that are
// not UTF-8 by escapes such as \x1b and \u202e. The result is one line of valid UTF-8.
[[nodiscard]] std::string printable(std::string_view untrusted_text);

// printable(), in double quotes, and cut short if it is long.
[[nodiscard]] std::string quote(std::string_view untrusted_text);

}  // namespace circuit::policy
