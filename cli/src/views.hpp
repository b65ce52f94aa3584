// SPDX-License-Identifier: GPL-2.0-or-later
// The operator's results as text. Each throws Json::exception if a field is missing or mistyped.
#pragma once

#include <string>

#include "json.hpp"
#include "terminal.hpp"

namespace circuit::cli {

[[nodiscard]] std::string format_status(const Json& status, const Painter& paint);
[[nodiscard]] std::string format_vms(const Json& vms, bool header, const Painter& paint);
[[nodiscard]] std::string format_circuits(const Json& circuits, bool header, const Painter& paint);

}  // namespace circuit::cli
