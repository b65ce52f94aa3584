// SPDX-License-Identifier: GPL-2.0-or-later
// From a qube's firewall rules to rules of our policy.
#pragma once

#include <optional>
#include <string>
#include <string_view>
#include <vector>

#include <tl/expected.hpp>

#include "circuit/policy/address.hpp"

namespace circuit::cli {

struct QubesSettings {
    std::string chain = "output";              // the one with the output hook
    std::vector<policy::Address> dns_servers;  // what "specialtarget=dns" stands for
};

// Either may be empty, for none.
struct WayOut {
    std::string netvm;   // in Qubes
    std::string uplink;  // in the policy
};

struct QubesImport {
    std::string toml;                // for a file in policy.d
    std::vector<std::string> notes;  // one for each rule that is left out or changes its meaning
};

// `listing` is what "qvm-firewall --raw VM list" prints. A line that is not understood is an error
// for the whole list, since going on without it might allow what it refuses. So that circuits go
// around no qube, a VM whose uplink is not its netvm gets one rule, which rejects everything.
[[nodiscard]] tl::expected<QubesImport, std::string> import_qubes(
    std::string_view vm, std::string_view listing, const std::optional<WayOut>& way_out,
    const QubesSettings& settings = {});

}  // namespace circuit::cli
