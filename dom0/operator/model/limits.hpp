// SPDX-License-Identifier: GPL-2.0-or-later
// Every limit of the operator, and what happens at it. docs/sizing.md lists those that an
// administrator can meet. A Rate is a burst, and then one more in each interval.
#pragma once

#include <cstddef>

#include "common/rate.hpp"

namespace circuit::control::limits {

using namespace std::chrono_literals;

// Circuits that a VM has called and has not reported closed. Beyond it, ENOBUFS.
inline constexpr std::size_t circuits_per_vm = 16384;
// Circuits that a VM has called and reported closed, and whose other end has not. Beyond it, the
// oldest of the callee that is furthest behind is reset.
inline constexpr std::size_t closing_per_vm = 16384;
// Circuits that outside clients have to one VM, until both ends have reported them closed. A
// further client goes to another VM of its share, or is reset.
inline constexpr std::size_t clients_per_vm = 4096;

// Bytes queued for one peer. At the first, callers that have no link to it get ENOBUFS. The second
// is a violation.
inline constexpr std::size_t backlog_full = std::size_t{4} << 20;
inline constexpr std::size_t backlog_max = std::size_t{8} << 20;

// Waits are counted in ticks, not read from a clock, so a stopped operator times nobody out.
inline constexpr Duration tick = 1s;
// A link that is not set up by then fails its calls: EHOSTUNREACH, or ENETUNREACH toward a proxy.
inline constexpr int link_setup_ticks = 15;
// How long calls wait for a proxy that is away, before ENETUNREACH.
inline constexpr int proxy_wait_ticks = 4;

// What is read from a guest before the others have their turns: a few calls. A proxy has as much
// time as a guest, in longer turns.
inline constexpr std::size_t bytes_per_turn = 512;
inline constexpr std::size_t bytes_per_proxy_turn = 2048;
// A destination is proven when a call to it is this old, and none has failed since.
inline constexpr Duration proof_time = 250ms;
// Beyond this, the older half of those that a VM has proven are doubtful again.
inline constexpr std::size_t destinations_per_vm = 2048;
// One VM's refusals that wait for its Budget. More are sent at once, and count as messages that do
// nothing.
inline constexpr std::size_t held_refusals = 4096;
// Bytes of answers that a guest has not taken. It is not read again until it takes some.
inline constexpr std::size_t unread_answers = std::size_t{64} << 10;

// After a restart: how long a peer has to announce its links, before its circuits are reset; how
// many circuits it may announce, before the link goes down; and how many of the proxy's questions
// about them may wait.
inline constexpr int resume_ticks = 60;
inline constexpr std::size_t resumed_per_peer = 65536;
inline constexpr std::size_t held_questions = 262144;
inline constexpr int claim_repeat_ticks = 4;
inline constexpr std::uint64_t port_id_max = std::uint64_t{1} << 62U;

inline constexpr std::uint64_t circuit_id_block = 10000;
inline constexpr long state_bytes = 1L << 30;
// The file is written anew once it has doubled, and has grown by this much.
inline constexpr std::size_t state_slack = std::size_t{1} << 20;
inline constexpr Rate state_attempts{1, 5s};

// New links from one VM to one peer. Beyond it, ENOBUFS.
inline constexpr Rate links_per_pair{10, 200ms};
// Xenstore events of one guest. Beyond it, its watch is off for the pause.
inline constexpr Rate watch_events{16, 1s};
inline constexpr Duration watch_pause = 1s;
inline constexpr int watch_events_per_turn = 64;
// To open the channel of one epoch. Then the operator waits for the guest to publish again.
inline constexpr int connect_attempts = 3;

// Sockets of the proxy for shared ports, counting each address and protocol. First, those taken as
// the policy loads: a share beyond it gets a warning, and its ports are taken as VMs bind them.
inline constexpr std::size_t reserved_ports = 2048;
// Those that one VM's claims bring about, and all together, which is as many as the proxy takes.
// Beyond these, a bind to a dynamic port gets ENOBUFS, and any other port is not reachable.
inline constexpr std::size_t ports_per_vm = 1024;
inline constexpr std::size_t ports = 4096;
// Shared ports that one VM has bound, and the binds that wait for each, with the same result.
inline constexpr std::size_t claims_per_vm = 4096;
inline constexpr std::size_t binds_per_claim = 64;
inline constexpr int port_retry_ticks = 5;
// How long a VM that failed a client of a balanced share comes last.
inline constexpr Duration shun_time = 10s;

// Clients that wait for a VM to start, then the starts themselves. Beyond any, the client is reset.
inline constexpr std::size_t held_per_vm = 256;
inline constexpr std::size_t held = 2048;
inline constexpr Rate starts_per_vm{3, 20s};
inline constexpr Rate starts{16, 1s};
inline constexpr std::size_t running_starts = 32;
// Less than the proxy's patience, even if every tick is late.
inline constexpr int start_ticks = 75;

// Changes to the nftables table that binds cause. Faster ones are merged.
inline constexpr Rate table_plans{16, 500ms};
inline constexpr std::size_t table_backlog = std::size_t{64} << 10;

// Programs keep an answer for a while whatever its TTL, and some TTLs are zero.
inline constexpr std::chrono::seconds dns_ttl_least = 60s;
inline constexpr std::chrono::seconds dns_ttl_most = 7 * 24h;
// Pairs of name and address, and names for one address. The least recently used is forgotten.
inline constexpr std::size_t dns_names_per_vm = 8192;
inline constexpr std::size_t dns_names_per_address = 32;
inline constexpr std::size_t dns_names_per_circuit = 4;

inline constexpr std::size_t event_backlog = 1024;
// For one VM, and again for its clients. The next that passes counts the rest as `suppressed`.
inline constexpr Rate events{128, 50ms};
// For each VM and limit.
inline constexpr Rate limit_events{1, 5s};
// Lines of `log = true`, limited and counted as events are.
inline constexpr Rate journal_lines{32, 500ms};

// Beyond this, the connection is closed.
inline constexpr std::size_t admin_clients = 32;
// Clients that follow events, with no time limit. Beyond this, the error "busy".
inline constexpr std::size_t admin_followers = 16;
// Bytes of events queued for one follower. Beyond it, the connection is closed.
inline constexpr std::size_t follower_backlog = std::size_t{2} << 20;
// Beyond this, the error "bad-request".
inline constexpr std::size_t admin_request_bytes = 4096;
// Then the connection is closed.
inline constexpr Duration admin_client_time = 30s;
// How long a listing of circuits waits for their figures, before it gives null for them.
inline constexpr Duration usage_time = 2s;

}  // namespace circuit::control::limits
