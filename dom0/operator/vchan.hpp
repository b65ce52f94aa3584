// SPDX-License-Identifier: GPL-2.0-or-later
// The operator's end of a guest's control channel.
#pragma once

#include <cstdint>
#include <memory>
#include <string>

#include "common/channel.hpp"

namespace circuit::control {

// Fails with EALREADY if the vchan under `path` has served an earlier connection.
[[nodiscard]] Result<std::unique_ptr<Stream>> connect_vchan(std::uint16_t domid,
                                                            const std::string& path);

}  // namespace circuit::control
