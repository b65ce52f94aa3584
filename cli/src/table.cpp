// SPDX-License-Identifier: GPL-2.0-or-later
#include "table.hpp"

#include <algorithm>

#include <fmt/core.h>

#include "circuit/policy/text.hpp"

namespace circuit::cli {
namespace {

constexpr std::size_t gap = 2;

// fmt knows which characters take two columns, but shows it only in how much it pads.
std::size_t screen_width(const Cell& cell) {
    const auto text = policy::printable(cell.untrusted_text);
    const std::size_t field = text.size();
    const std::size_t padding = fmt::formatted_size("{:<{}}", text, field) - text.size();
    return field - padding;
}

}  // namespace

std::string format_table(const std::vector<Row>& rows, const Painter& paint) {
    std::vector<std::size_t> widths;
    for (const Row& row : rows) {
        widths.resize(std::max(widths.size(), row.size()));
        for (std::size_t column = 0; column < row.size(); ++column) {
            widths[column] = std::max(widths[column], screen_width(row[column]));
        }
    }

    std::string text;
    for (const Row& row : rows) {
        for (std::size_t column = 0; column < row.size(); ++column) {
            if (column > 0)
                text.append(widths[column - 1] - screen_width(row[column - 1]) + gap, ' ');
            text += paint(row[column].untrusted_text, row[column].style);
        }
        text.erase(text.find_last_not_of(' ') + 1);
        text += '\n';
    }
    return text;
}

}  // namespace circuit::cli
