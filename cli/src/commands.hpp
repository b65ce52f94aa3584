// SPDX-License-Identifier: GPL-2.0-or-later
// What circuit-admin can do. Each command prints its own output and returns the exit status.
#pragma once

#include <chrono>
#include <cstdint>
#include <optional>
#include <string>

#include "circuit/policy/explain.hpp"
#include "filter.hpp"

namespace circuit::cli {

enum class Exit { done = 0, failed = 1, usage = 2 };

struct Options {
    std::string socket = "/run/circuit/admin.sock";
    std::chrono::seconds timeout{5};
    bool json = false;
    bool header = true;
    Filter filter;
};

struct EventOptions {
    bool follow = false;
    std::optional<std::size_t> last;  // of the backlog
};

struct TopOptions {
    double interval_seconds = 2;
    std::optional<unsigned> rounds;
};

// These ask the operator, and throw Malformed if they cannot understand it.
[[nodiscard]] Exit show_status(const Options& options);
[[nodiscard]] Exit list_vms(const Options& options);
[[nodiscard]] Exit list_circuits(const Options& options);
[[nodiscard]] Exit list_ports(const Options& options);
[[nodiscard]] Exit list_events(const EventOptions& wanted, const Options& options);
[[nodiscard]] Exit show_top(const TopOptions& wanted, const Options& options);
// With no `id`, every circuit of the filter's VM.
[[nodiscard]] Exit kill_circuits(std::optional<std::uint64_t> id, const Options& options);
[[nodiscard]] Exit show_metrics(const Options& options);
[[nodiscard]] Exit run_doctor(const Options& options);
[[nodiscard]] Exit reload_policy(const Options& options);
[[nodiscard]] Exit show_policy(const Options& options);
[[nodiscard]] Exit explain_running_policy(const policy::Question& question, const Options& options);

}  // namespace circuit::cli
