// SPDX-License-Identifier: GPL-2.0-or-later
#include "shape.hpp"

#include <algorithm>

#include <fmt/core.h>

#include "limits.hpp"

namespace circuit::policy {
namespace {

// The offset of the last character of the string that opens at `start`.
std::size_t end_of_string(std::string_view text, std::size_t start) {
    const char mark = text[start];
    const std::string triple(3, mark);
    const bool multiline = text.substr(start).starts_with(triple);
    for (std::size_t i = start + (multiline ? 3 : 1); i < text.size(); ++i) {
        if (text[i] == '\\' && mark == '"') {
            ++i;
        } else if (!multiline && (text[i] == mark || text[i] == '\n')) {
            return i;
        } else if (multiline && text.substr(i).starts_with(triple)) {
            // The content may itself end in quotation marks.
            return std::min(text.find_first_not_of(mark, i), text.size()) - 1;
        }
    }
    return text.size();
}

std::string excess(std::size_t depth, const Tally& tally) {
    if (depth > limits::nesting)
        return fmt::format("nested more than {} levels deep", limits::nesting);
    if (tally.tables > limits::tables) return fmt::format("more than {} tables", limits::tables);
    if (tally.values > limits::values) return fmt::format("more than {} values", limits::values);
    return {};
}

}  // namespace

std::string with_plain_comments(std::string text) {
    for (std::size_t i = 0; i < text.size(); ++i) {
        if (text[i] == '"' || text[i] == '\'') {
            i = end_of_string(text, i);
        } else if (text[i] == '#') {
            for (; i < text.size() && text[i] != '\n' && text[i] != '\r'; ++i) {
                if (static_cast<unsigned char>(text[i]) >= 0x80) text[i] = '?';
            }
        }
    }
    return text;
}

bool check_shape(std::string_view text, std::uint32_t file, Tally& tally, Report& report) {
    std::size_t brackets = 0;
    std::size_t dots = 0;  // in the current key
    bool in_value = false;
    for (std::size_t i = 0; i < text.size(); ++i) {
        switch (text[i]) {
            case '"':
            case '\'':
                i = end_of_string(text, i);
                continue;
            case '#':
                i = std::min(text.find('\n', i), text.size()) - 1;
                continue;
            case '[':
                if (!in_value && brackets == 0) ++tally.tables;
                ++brackets;
                break;
            case '{':
                ++tally.tables;
                ++brackets;
                break;
            case ']':
            case '}':
                if (brackets > 0) --brackets;
                dots = 0;
                break;
            case '.':
                ++dots;
                break;
            case '=':
                tally.tables += dots;
                ++tally.values;
                dots = 0;
                in_value = true;
                break;
            case '\n':
                in_value = in_value && brackets > 0;
                dots = 0;
                break;
            case ',':
                ++tally.values;
                dots = 0;
                break;
            default:
                continue;
        }
        if (const auto fault = excess(std::max(brackets, dots + 1), tally); !fault.empty()) {
            report.error(position_after(file, text.substr(0, i)), fault);
            return false;
        }
    }
    return true;
}

}  // namespace circuit::policy
