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

}  // namespace

bool check_shape(std::string_view text, std::uint32_t file, Report& report) {
    std::size_t brackets = 0;
    std::size_t dots = 0;  // in the current key
    std::size_t tables = 0;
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
                if (!in_value && brackets == 0) ++tables;
                ++brackets;
                break;
            case '{':
                ++tables;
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
                tables += dots;
                dots = 0;
                in_value = true;
                break;
            case '\n':
                in_value = in_value && brackets > 0;
                [[fallthrough]];
            case ',':
                dots = 0;
                break;
            default:
                continue;
        }
        const bool too_deep = brackets > limits::nesting || dots >= limits::nesting;
        if (too_deep || tables > limits::tables) {
            report.error(position_after(file, text.substr(0, i)),
                         too_deep ? fmt::format("nested more than {} levels deep", limits::nesting)
                                  : fmt::format("more than {} tables in one file", limits::tables));
            return false;
        }
    }
    return true;
}

}  // namespace circuit::policy
