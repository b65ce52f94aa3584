// SPDX-License-Identifier: GPL-2.0-or-later
// One exchange of lines with the operator.
#pragma once

#include <chrono>
#include <string>
#include <string_view>

#include <tl/expected.hpp>

namespace circuit::cli {

struct Failure {
    std::string cause;
    std::string advice;
};

template <typename Value>
using Result = tl::expected<Value, Failure>;

// Sends `request` and returns the reply, both without their newline. `timeout` covers it all.
[[nodiscard]] Result<std::string> exchange(const std::string& socket_path, std::string_view request,
                                           std::chrono::seconds timeout);

}  // namespace circuit::cli
