// SPDX-License-Identifier: GPL-2.0-or-later
// Not iconv(3): it loads a shared object per encoding, which a confined daemon cannot do.
#include "encoding.hpp"

#include <fmt/core.h>

#include "shape.hpp"
#include "utf8.hpp"

namespace circuit::policy {
namespace {

using namespace std::string_view_literals;

constexpr char32_t byte_order_mark = 0xfeff;
constexpr char32_t no_break_space = 0xa0;

struct Encoding {
    std::size_t unit_bytes = 1;
    bool big_endian = false;
};

// TOML starts with an ASCII character and holds no NUL, so zeros give away an unmarked file too.
Encoding detect(std::string_view bytes) {
    const auto zeros_at = [bytes](std::size_t offset, std::size_t count) {
        return bytes.size() >= offset + count &&
               bytes.substr(offset, count).find_first_not_of('\0') == std::string_view::npos;
    };
    if (zeros_at(0, 2)) return {4, true};
    if (zeros_at(2, 2)) return {4, false};
    if (bytes.starts_with("\xfe\xff"sv) || zeros_at(0, 1)) return {2, true};
    if (bytes.starts_with("\xff\xfe"sv) || zeros_at(1, 1)) return {2, false};
    return {};
}

std::optional<char32_t> first_unit(std::string_view bytes, Encoding encoding) {
    if (bytes.size() < encoding.unit_bytes) return std::nullopt;
    char32_t unit = 0;
    for (std::size_t i = 0; i < encoding.unit_bytes; ++i) {
        const char byte = bytes[encoding.big_endian ? i : encoding.unit_bytes - 1 - i];
        unit = unit << 8 | static_cast<unsigned char>(byte);
    }
    return unit;
}

std::optional<Character> first_in(std::string_view bytes, Encoding encoding) {
    if (encoding.unit_bytes == 1) return first_character(bytes);
    const auto unit = first_unit(bytes, encoding);
    if (!unit || *unit > 0x10ffff) return std::nullopt;
    if (!is_surrogate(*unit)) return Character{*unit, encoding.unit_bytes};

    if (encoding.unit_bytes != 2 || *unit >= 0xdc00) return std::nullopt;
    const auto low = first_unit(bytes.substr(2), encoding);
    if (!low || *low < 0xdc00 || !is_surrogate(*low)) return std::nullopt;
    return Character{0x10000 + ((*unit & 0x3ff) << 10 | (*low & 0x3ff)), 4};
}

}  // namespace

std::optional<std::string> decode(std::string_view bytes, std::uint32_t file, Report& report) {
    const auto encoding = detect(bytes);
    const std::string plain =
        encoding.unit_bytes == 1 ? with_plain_comments(std::string(bytes)) : "";
    if (encoding.unit_bytes == 1) bytes = plain;
    std::string text;
    text.reserve(bytes.size() / encoding.unit_bytes);
    char32_t previous = '\n';
    while (!bytes.empty()) {
        const auto character = first_in(bytes, encoding);
        if (!character) {
            report.error(
                position_after(file, text),
                fmt::format("byte 0x{:02x} is not valid UTF-{}; save the file as UTF-8",
                            static_cast<unsigned char>(bytes.front()), 8 * encoding.unit_bytes));
            return std::nullopt;
        }
        bytes.remove_prefix(character->bytes);

        const char32_t code = character->code == no_break_space ? U' ' : character->code;
        // Joining files with cat leaves their marks at the start of later lines.
        if (code == byte_order_mark && (previous == '\n' || previous == '\r')) continue;
        if (code != '\n' || previous != '\r') append_utf8(text, code == '\r' ? U'\n' : code);
        previous = code;
    }
    return text;
}

}  // namespace circuit::policy
