// SPDX-License-Identifier: GPL-2.0-or-later
// What it costs to make sockets, and to hold many. Times are in microseconds.
#pragma once

#include "system.hpp"

namespace bench {

// Echoes every connection until it is killed.
[[noreturn]] void echo_all(int port);
// Each of these prints medians.
void time_connects(const Address& server, int count);
void time_binds(const Address& local, int count);
// For each count on standard input: opens that many more, then checks that every one still echoes.
void hold_connections(const Address& server);

}  // namespace bench
