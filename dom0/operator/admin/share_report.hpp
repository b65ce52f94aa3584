// SPDX-License-Identifier: GPL-2.0-or-later
// How the shares are doing, for the administrator.
#pragma once

#include <set>
#include <string>
#include <tuple>
#include <vector>

#include "operator/core/core.hpp"

namespace circuit::control {

struct Holding {
    std::uint16_t port = 0;  // the host's
    Protocol protocol = Protocol::tcp;
    std::string vm;
    bool serving = false;
    std::uint32_t families = 0;  // as in PortTable

    friend bool operator<(const Holding& a, const Holding& b) {
        return std::tie(a.port, a.protocol, a.vm) < std::tie(b.port, b.protocol, b.vm);
    }
};

struct ShareReport {
    std::string error;  // empty if the share works
    std::set<Holding> holders;
};

// In the order of Policy::shares().
[[nodiscard]] std::vector<ShareReport> report_shares(const Core& core);

// What the proxy now fails to do: its table, and one port for each share.
[[nodiscard]] std::vector<std::string> proxy_troubles(const Uplink& uplink);

}  // namespace circuit::control
