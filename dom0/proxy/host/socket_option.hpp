// SPDX-License-Identifier: GPL-2.0-or-later
// setsockopt for a value of any type.
#pragma once

#include <sys/socket.h>

#include "common/handle.hpp"

namespace circuit::proxy {

template <typename Value>
bool set_option(const Fd& fd, int level, int name, const Value& value) {
    return setsockopt(fd.get(), level, name, &value, sizeof(value)) == 0;
}

}  // namespace circuit::proxy
