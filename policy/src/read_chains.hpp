// SPDX-License-Identifier: GPL-2.0-or-later
// The [chain.*] tables and their rules.
#pragma once

#include <vector>

#include "model.hpp"
#include "reader.hpp"

namespace circuit::policy {

// `sections` holds the `chain` table of each file that has one, in order. `model` has its VMs.
void read_chains(const std::vector<const Node*>& sections, Reader& reader, Model& model);

}  // namespace circuit::policy
