// SPDX-License-Identifier: GPL-2.0-or-later
// The admin protocol's requests and replies, as docs/admin.md defines them.
#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "circuit/policy/load.hpp"
#include "operator/core/core.hpp"

namespace circuit::control {

enum class Command {
    status,
    vms,
    circuits,
    ports,
    events,
    kill,
    policy_reload,
    policy_show,
    policy_explain,
};

struct Request {
    Command command = Command::status;
    bool follow = false;               // events
    std::optional<CircuitId> id = {};  // kill
    std::string vm = {};               // kill, without `id`
    policy::Question question = {};    // policy-explain
};

struct LoadReport {
    std::vector<std::string> files;
    std::vector<policy::Diagnostic> errors;
    std::vector<policy::Diagnostic> warnings;
    std::size_t reset = 0;
};

// What the replies show besides the core.
struct OperatorStatus {
    Instant started;
    std::string policy_file;
    bool policy_valid = false;
    std::vector<std::string> policy_files = {};  // of the policy in force
    LoadReport latest_load = {};
    std::vector<std::string> state_errors = {};
};

// The error is the line to reply with.
[[nodiscard]] tl::expected<Request, std::string> parse_request(std::string_view untrusted_line);

// For any command but `kill`. It changes nothing: a reload is the caller's to do first.
[[nodiscard]] std::string reply_to(const Request& request, const Core& core,
                                   const OperatorStatus& status, Instant now);
[[nodiscard]] std::string events_reply(const EventLog& events, std::uint64_t after_sequence);
[[nodiscard]] std::string kill_reply(std::size_t killed);
[[nodiscard]] std::string error_reply(const char* code, const std::string& message);

}  // namespace circuit::control
