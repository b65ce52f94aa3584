// SPDX-License-Identifier: GPL-2.0-or-later
// Which transports this machine's kernel offers. Asking may load a module, as using one would.
#pragma once

#include <netinet/in.h>
#include <netinet/tcp.h>
#include <sys/socket.h>

#include <string_view>

#include "common/handle.hpp"

namespace circuit {

[[nodiscard]] inline bool set_congestion(const Fd& socket, std::string_view name) {
    return setsockopt(socket.get(), IPPROTO_TCP, TCP_CONGESTION, name.data(), name.size()) == 0;
}

[[nodiscard]] inline bool host_has_congestion(std::string_view name) {
    return set_congestion(Fd(socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0)), name);
}

[[nodiscard]] inline bool host_has_mptcp() {
    return static_cast<bool>(Fd(socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, IPPROTO_MPTCP)));
}

}  // namespace circuit
