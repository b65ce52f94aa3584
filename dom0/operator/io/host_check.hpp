// SPDX-License-Identifier: GPL-2.0-or-later
// The mistakes in a policy that only this machine can find.
#pragma once

#include <functional>
#include <vector>

#include "circuit/policy/policy.hpp"
#include "operator/ports/host_port.hpp"

namespace circuit::control {

struct Findings {
    std::vector<policy::Diagnostic> errors;
    std::vector<policy::Diagnostic> warnings;
};

// Tries the policy's transports and reserved ports on sockets of its own. It passes over each port
// for which `may_be_ours` holds, since the proxy's socket would look like the host's.
[[nodiscard]] Findings check_against_host(const policy::Policy& policy,
                                          const std::function<bool(const HostPort&)>& may_be_ours);

}  // namespace circuit::control
