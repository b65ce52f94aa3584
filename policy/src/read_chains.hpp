// SPDX-License-Identifier: GPL-2.0-or-later
// The [chain.*] tables and their rules.
#pragma once

#include <optional>
#include <vector>

#include "model.hpp"
#include "read_selector.hpp"
#include "reader.hpp"

namespace circuit::policy {

// `sections` holds the `chain` table of each file that has one, in order. `model` has its VMs and
// its sets.
void read_chains(const std::vector<const Node*>& sections, std::optional<Time> now, Reader& reader,
                 SelectorReader& selectors, Model& model);

}  // namespace circuit::policy
