// SPDX-License-Identifier: GPL-2.0-or-later
#pragma once

#include <vector>

#include "circuit/policy/flow.hpp"
#include "reader.hpp"

namespace circuit::policy {

// A number, a service name, a range such as "8000-8099", or a list of those. The result is sorted,
// and ranges that touch are joined.
[[nodiscard]] std::vector<PortRange> read_ports(const Node& node, Reader& reader);

// Sorted, and each at most once.
[[nodiscard]] std::vector<Protocol> read_protocols(const Node& node, Reader& reader);

}  // namespace circuit::policy
