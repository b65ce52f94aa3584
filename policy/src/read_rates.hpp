// SPDX-License-Identifier: GPL-2.0-or-later
// Amounts per unit of time.
#pragma once

#include <cstdint>
#include <optional>

#include "circuit/policy/flow.hpp"
#include "reader.hpp"

namespace circuit::policy {

// "200/second", or "10/minute burst 3".
[[nodiscard]] std::optional<RateLimit> read_rate(const Node& node, Reader& reader);

// "20 mbytes/second", in bytes a second.
[[nodiscard]] std::optional<std::uint64_t> read_bandwidth(const Node& node, Reader& reader);

}  // namespace circuit::policy
