// SPDX-License-Identifier: GPL-2.0-or-later
// The admin protocol's requests and replies, as docs/admin.md defines them.
#pragma once

#include <string>
#include <string_view>
#include <vector>

#include "circuit/policy/load.hpp"
#include "operator/switchboard.hpp"

namespace circuit::control {

enum class Command { status, vms, circuits };

// What `status` shows besides the switchboard.
struct OperatorStatus {
    Instant started;
    std::string policy_file;
    bool policy_valid = false;
    std::vector<policy::Diagnostic> policy_errors;
};

// The error is the line to reply with.
[[nodiscard]] tl::expected<Command, std::string> parse_request(std::string_view untrusted_line);

[[nodiscard]] std::string reply_to(Command command, const Switchboard& switchboard,
                                   const OperatorStatus& status, Instant now);

}  // namespace circuit::control
