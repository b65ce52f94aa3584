// SPDX-License-Identifier: GPL-2.0-or-later
// Quantities, rounded for people.
#pragma once

#include <cstdint>
#include <string>
#include <string_view>

namespace circuit::cli {

// "512 B", "8 KiB", "1.2 GiB"
[[nodiscard]] std::string format_bytes(std::uint64_t bytes);

// "9s", "3m", "2h10m", "5d3h"
[[nodiscard]] std::string format_duration(std::uint64_t seconds);

// "1 rule", "2 rules"
[[nodiscard]] std::string format_count(std::uint64_t count, std::string_view noun);

}  // namespace circuit::cli
