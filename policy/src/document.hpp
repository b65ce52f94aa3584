// SPDX-License-Identifier: GPL-2.0-or-later
// A TOML file as a small tree that keeps the order and the place of everything in it.
// Only document.cpp sees toml++, which is slow to compile and sorts keys.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include "circuit/policy/flow.hpp"
#include "report.hpp"

namespace circuit::policy {

struct Node {
    enum class Kind : std::uint8_t { table, list, string, integer, fraction, boolean, time };

    Kind kind = Kind::table;
    Position position;
    std::string text;            // a string, or an integer, boolean or time as TOML spells it
    std::vector<Node> children;  // of a table or list, as written

    // Set in the children of a table.
    std::string key;
    Position key_position;
};

// "a table", "a string" and so on.
[[nodiscard]] std::string_view describe(Node::Kind kind);

// `text` has been decoded, and has passed check_shape().
[[nodiscard]] std::optional<Node> parse_document(std::string_view text, std::uint32_t file,
                                                 Report& report);

// A date and time with an offset, as TOML spells it. Fractions of a second are dropped.
[[nodiscard]] std::optional<Time> parse_time(std::string_view text);

}  // namespace circuit::policy
