// SPDX-License-Identifier: GPL-2.0-or-later
#pragma once

#include <cstddef>
#include <optional>
#include <string>
#include <string_view>

namespace circuit::policy {

struct Character {
    char32_t code = 0;
    std::size_t bytes = 0;
};

// The character that `text` starts with; nothing if it does not start with well-formed UTF-8.
[[nodiscard]] std::optional<Character> first_character(std::string_view text);

void append_utf8(std::string& text, char32_t code);

[[nodiscard]] constexpr bool is_continuation(char byte) { return (byte & 0xc0) == 0x80; }
[[nodiscard]] constexpr bool is_surrogate(char32_t code) { return code >= 0xd800 && code < 0xe000; }

}  // namespace circuit::policy
