// SPDX-License-Identifier: GPL-2.0-or-later
// Every limit of the operator. docs/daemons.md says what happens at each.
#pragma once

#include <cstddef>

#include "common/rate.hpp"

namespace circuit::control::limits {

using namespace std::chrono_literals;

// Circuits that a VM has called and has not reported closed.
inline constexpr std::size_t circuits_per_vm = 16384;
// Circuits that a VM has called and reported closed, and whose other end has not.
inline constexpr std::size_t closing_per_vm = 16384;

// Bytes queued for one peer. The first two hold back its callers, so only a peer that leaves the
// answers to its own requests unread can reach the third.
inline constexpr std::size_t backlog_congested = std::size_t{2} << 20;
inline constexpr std::size_t backlog_full = std::size_t{4} << 20;
inline constexpr std::size_t backlog_max = std::size_t{8} << 20;
// A caller with fewer circuits than this to a congested peer is not the cause, and still gets in.
inline constexpr std::size_t circuits_when_congested = 256;

// Waits are counted in ticks, not read from a clock, so a stopped operator times nobody out.
inline constexpr Duration tick = 1s;
inline constexpr int link_setup_ticks = 15;
inline constexpr int proxy_wait_ticks = 4;

inline constexpr Rate links_per_pair{10, 200ms};
inline constexpr Rate watch_events{16, 250ms};
inline constexpr Duration watch_pause = 1s;
inline constexpr int watch_events_per_turn = 64;
inline constexpr int connect_attempts = 3;

inline constexpr std::size_t admin_clients = 32;
inline constexpr std::size_t admin_request_bytes = 4096;
inline constexpr Duration admin_client_time = 30s;
inline constexpr Duration usage_time = 2s;

}  // namespace circuit::control::limits
