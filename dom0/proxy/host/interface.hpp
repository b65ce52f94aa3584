// SPDX-License-Identifier: GPL-2.0-or-later
// The one network interface that all of the proxy's sockets must use, if it has been given one.
#pragma once

#include <string>

#include "common/handle.hpp"
#include "common/result.hpp"

namespace circuit::proxy {

// Holds for the whole process, from the next socket on. An empty name allows any.
[[nodiscard]] Result<> keep_to_interface(std::string name);
[[nodiscard]] bool has_interface();

// Call it for each new socket. Fails with ENETUNREACH while no interface has the name.
[[nodiscard]] Result<> bind_to_interface(const Fd& socket);
// Zero if there is none.
[[nodiscard]] int interface_index();

}  // namespace circuit::proxy
