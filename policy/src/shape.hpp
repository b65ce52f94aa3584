// SPDX-License-Identifier: GPL-2.0-or-later
#pragma once

#include <cstdint>
#include <string_view>

#include "report.hpp"

namespace circuit::policy {

// Whether `text` is within the limits on nesting and on the number of tables. It must be asked
// before parsing: toml++ recurses once per part of a dotted key, without bound, and its time
// grows with the square of the number of tables.
[[nodiscard]] bool check_shape(std::string_view text, std::uint32_t file, Report& report);

}  // namespace circuit::policy
