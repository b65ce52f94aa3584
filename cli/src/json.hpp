// SPDX-License-Identifier: GPL-2.0-or-later
#pragma once

#include <string>

#include <nlohmann/json.hpp>

namespace circuit::cli {

using Json = nlohmann::ordered_json;

// All in ASCII, so that it is as safe on a terminal as in a pipe.
[[nodiscard]] inline std::string format_json(const Json& value) {
    return value.dump(2, ' ', true, Json::error_handler_t::replace) + '\n';
}

}  // namespace circuit::cli
