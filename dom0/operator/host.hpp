// SPDX-License-Identifier: GPL-2.0-or-later
// What the operator needs to know about the machine that it runs on.
#pragma once

#include <istream>
#include <vector>

#include "common/handle.hpp"
#include "common/result.hpp"
#include "operator/directory.hpp"

namespace circuit::control {

[[nodiscard]] Result<Host> read_host();

// The name servers in a resolv.conf, less those that would mean something else inside a guest.
[[nodiscard]] std::vector<Address> parse_resolvers(std::istream& text);

// Becomes readable when an address of the host changes, which spares each set-up the look-up.
[[nodiscard]] Result<Fd> open_address_monitor();
void drain_address_monitor(const Fd& monitor);

}  // namespace circuit::control
