// SPDX-License-Identifier: GPL-2.0-or-later
#include "utf8.hpp"

#include <array>
#include <bit>

namespace circuit::policy {
namespace {

// The first code point that needs a sequence of each length.
constexpr std::array<char32_t, 5> smallest_code{0, 0, 0x80, 0x800, 0x10000};

}  // namespace

std::optional<Character> first_character(std::string_view text) {
    if (text.empty()) return std::nullopt;
    const auto lead = static_cast<unsigned char>(text.front());
    const auto bytes = static_cast<std::size_t>(std::countl_one(lead));
    if (bytes == 0) return Character{lead, 1};
    if (bytes == 1 || bytes > 4 || bytes > text.size()) return std::nullopt;

    char32_t code = lead & (0x7fU >> bytes);
    for (const char byte : text.substr(1, bytes - 1)) {
        if (!is_continuation(byte)) return std::nullopt;
        code = code << 6 | (byte & 0x3f);
    }
    if (code < smallest_code[bytes] || code > 0x10ffff || is_surrogate(code)) return std::nullopt;
    return Character{code, bytes};
}

void append_utf8(std::string& text, char32_t code) {
    unsigned bytes = 4;
    while (code < smallest_code[bytes]) --bytes;
    unsigned shift = 6 * (bytes - 1);
    const unsigned lead = bytes == 1 ? 0 : 0xff00U >> bytes;
    text += static_cast<char>(lead | code >> shift);
    while (shift > 0) {
        shift -= 6;
        text += static_cast<char>(0x80 | (code >> shift & 0x3f));
    }
}

}  // namespace circuit::policy
