// SPDX-License-Identifier: GPL-2.0-or-later
// What circuit-admin can do. Each command prints its own output and returns the exit status.
#pragma once

#include <chrono>
#include <optional>
#include <string>

namespace circuit::cli {

enum class Exit { done = 0, failed = 1, usage = 2 };

struct Options {
    std::string socket = "/run/circuit/admin.sock";
    std::chrono::seconds timeout{5};
    bool json = false;
    bool header = true;
    std::optional<std::string> vm;  // list only what concerns this VM
};

[[nodiscard]] Exit show_status(const Options& options);
[[nodiscard]] Exit list_vms(const Options& options);
[[nodiscard]] Exit list_circuits(const Options& options);
[[nodiscard]] Exit check_policy(const std::string& file, const Options& options);

}  // namespace circuit::cli
