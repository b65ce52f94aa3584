// SPDX-License-Identifier: GPL-2.0-or-later
// The [[share]] tables.
#pragma once

#include <vector>

#include "model.hpp"
#include "read_selector.hpp"
#include "reader.hpp"

namespace circuit::policy {

// `sections` holds the `share` list of each file that has one, in order. `model` has its VMs and
// its sets.
void read_shares(const std::vector<const Node*>& sections, Reader& reader,
                 SelectorReader& selectors, Model& model);

}  // namespace circuit::policy
