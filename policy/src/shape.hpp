// SPDX-License-Identifier: GPL-2.0-or-later
#pragma once

#include <cstddef>
#include <cstdint>
#include <string_view>

#include "report.hpp"

namespace circuit::policy {

// What the files seen so far hold.
struct Tally {
    std::size_t tables = 0;
    std::size_t values = 0;
};

// With '?' for each byte of a comment that is not ASCII, so that a comment's code page is no
// matter.
[[nodiscard]] std::string with_plain_comments(std::string text);

// Whether `text` is within the limits on nesting, tables and values. It must be asked before
// parsing: toml++ recurses once per part of a dotted key, without bound, its time grows with the
// square of the number of tables, and a value of two bytes costs it a hundred.
[[nodiscard]] bool check_shape(std::string_view text, std::uint32_t file, Tally& tally,
                               Report& report);

}  // namespace circuit::policy
