// SPDX-License-Identifier: GPL-2.0-or-later
#pragma once

#include <string>
#include <vector>

#include "terminal.hpp"

namespace circuit::cli {

struct Cell {
    std::string untrusted_text;
    Style style = Style::plain;
};
using Row = std::vector<Cell>;

// Left-aligned columns, two spaces apart, with no space at the end of a line.
[[nodiscard]] std::string format_table(const std::vector<Row>& rows, const Painter& paint);

}  // namespace circuit::cli
