// SPDX-License-Identifier: GPL-2.0-or-later
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>

#include "report.hpp"

namespace circuit::policy {

// A file as an editor saved it, turned into UTF-8 with "\n" line ends, no byte-order mark, and
// plain spaces for the no-break ones that come with text pasted from the web.
[[nodiscard]] std::optional<std::string> decode(std::string_view bytes, std::uint32_t file,
                                                Report& report);

}  // namespace circuit::policy
