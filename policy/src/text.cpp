// SPDX-License-Identifier: GPL-2.0-or-later
#include "circuit/policy/text.hpp"

#include <algorithm>
#include <array>
#include <utility>

#include <fmt/core.h>

#include "utf8.hpp"

namespace circuit::policy {
namespace {

constexpr std::size_t longest_quotation = 120;

bool needs_escape(char32_t code) {
    constexpr std::array<std::pair<char32_t, char32_t>, 9> ranges{{
        {0x00, 0x1f},        // C0 controls
        {0x7f, 0xa0},        // delete, C1 controls, no-break space
        {0xad, 0xad},        // soft hyphen
        {0x061c, 0x061c},    // Arabic letter mark
        {0x200b, 0x200f},    // zero-width characters and direction marks
        {0x2028, 0x202e},    // line separators and direction overrides
        {0x2060, 0x206f},    // joiners and direction isolates
        {0xfeff, 0xfeff},    // byte-order mark
        {0xe0000, 0xe007f},  // tag characters
    }};
    return std::any_of(ranges.begin(), ranges.end(), [code](const auto& range) {
        return code >= range.first && code <= range.second;
    });
}

std::string escape(std::uint32_t code) {
    if (code < 0x80) return fmt::format("\\x{:02x}", code);
    return code < 0x10000 ? fmt::format("\\u{:04x}", code) : fmt::format("\\U{:08x}", code);
}

}  // namespace

std::string printable(std::string_view untrusted_text) {
    std::string text;
    while (!untrusted_text.empty()) {
        const auto character = first_character(untrusted_text);
        if (!character) {
            text += fmt::format("\\x{:02x}", static_cast<unsigned char>(untrusted_text.front()));
        } else if (needs_escape(character->code)) {
            text += escape(character->code);
        } else {
            text += untrusted_text.substr(0, character->bytes);
        }
        untrusted_text.remove_prefix(character ? character->bytes : 1);
    }
    return text;
}

std::string quote(std::string_view untrusted_text) {
    std::size_t kept = std::min(untrusted_text.size(), longest_quotation);
    while (kept > 0 && kept < untrusted_text.size() && is_continuation(untrusted_text[kept])) {
        --kept;
    }
    std::string text = "\"";
    for (const char byte : printable(untrusted_text.substr(0, kept))) {
        if (byte == '"') text += '\\';
        text += byte;
    }
    return text + (kept < untrusted_text.size() ? "...\"" : "\"");
}

}  // namespace circuit::policy
