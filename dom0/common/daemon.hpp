// SPDX-License-Identifier: GPL-2.0-or-later
// What both main functions do: flags, descriptors, signals and the service manager.
#pragma once

#include <cstddef>
#include <functional>
#include <optional>
#include <string>
#include <vector>

#include "common/event_loop.hpp"

namespace circuit {

struct Flag {
    const char* name;
    const char* placeholder;
    const char* help;
    std::string* value;  // holds the default
};

// Also handles --help and --version. Returns an exit status if the program should end.
[[nodiscard]] std::optional<int> parse_flags(int argc, char** argv, const char* summary,
                                             const std::vector<Flag>& flags);

// Raises the limit on descriptors as far as is allowed, and returns it.
std::size_t raise_descriptor_limit();

// Calls `body` with a loop that SIGTERM and SIGINT stop. Returns the exit status.
[[nodiscard]] int run_daemon(const std::function<Result<>(EventLoop&)>& body);

}  // namespace circuit
