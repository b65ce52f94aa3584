// SPDX-License-Identifier: GPL-2.0-or-later
#pragma once

#include <vector>

#include "model.hpp"
#include "reader.hpp"

namespace circuit::policy {

// A number, a service name, a range such as "8000-8099", or a list of those.
[[nodiscard]] std::vector<PortRange> read_ports(const Node& node, Reader& reader);

}  // namespace circuit::policy
