// SPDX-License-Identifier: GPL-2.0-or-later
// What only the operator and a proxy say to each other, beside the messages of docs/abi.md.
//
// The operator decides everything, and the proxy never sees the policy. A message about an unknown
// link, circuit, port or cookie is ignored. A WELCOME without CIRCUIT_FEATURE_RESUME starts
// afresh: the proxy drops its links and closes its ports, and only its nftables table stays, until
// the next commit.
#pragma once

#include <array>
#include <cstdint>
#include <string_view>

#include "circuit/abi.h"

namespace circuit {

using CircuitId = std::uint64_t;
using LinkId = std::uint64_t;
// The operator chooses these two. Neither is zero, and neither is used again for another thing.
using VmId = std::uint64_t;
using PortId = std::uint64_t;

enum ProxyMessageType : std::uint16_t {
    // To the operator.
    msg_flow_query = 192,         // FlowMessage
    msg_datagrams_dropped = 193,  // circuit_msg_usage, of a link: `sent` more were dropped
    msg_port_result = 194,        // circuit_msg_status, of a port: zero or the errno
    msg_call_abandoned = 195,     // circuit_msg_status, with the cookie as its id
    msg_table_result = 196,       // circuit_msg_status, with the commit's id: zero or the errno
    msg_table_counters = 197,     // a list of TableCounter, with the request's id
    msg_dns_answer = 198,         // see dns_answer.hpp
    msg_port_held = 199,          // PortMessage
    msg_host_addresses = 200,     // a list of HostAddress
    msg_link_behind = 201,        // circuit_msg_status, which only an older proxy sends
    msg_calls_taken = 202,        // circuit_msg_status, of a link: see `call_window`
    msg_limit_reached = 203,      // circuit_msg_status, of a link or zero: `error` is a ProxyLimit
    // circuit_msg_status, of a link whose guest has spent a budget. The operator sends it back if
    // other VMs are waiting, which a proxy cannot see of direct circuits.
    msg_others_waiting = 204,

    // From the operator.
    msg_flow_verdict = 224,   // FlowMessage
    msg_flows_stale = 225,    // circuit_msg_status: no earlier verdict holds any longer
    msg_link_facts = 226,     // LinkFacts
    msg_port_open = 227,      // PortMessage
    msg_port_close = 228,     // circuit_msg_status, of a port
    msg_table_vms = 229,      // a list of TableVm
    msg_table_ports = 230,    // a list of TablePorts
    msg_table_sources = 231,  // a list of TableRange, with the set's number as its id
    msg_table_rules = 232,    // a list of TableRule
    msg_table_commit = 233,   // circuit_msg_status, with any id
    msg_dns_noted = 234,      // DnsNoted
};

using AddressBytes = std::array<std::uint8_t, 16>;  // IPv4 as ::ffff:a.b.c.d

// Text in a message is padded with zeros, and cut if it does not fit.
template <std::size_t Size>
void set_text(std::array<char, Size>& field, std::string_view text) {
    field = {};
    text.copy(field.data(), Size - 1);
}

template <std::size_t Size>
[[nodiscard]] std::string_view text_of(const std::array<char, Size>& field) {
    const std::string_view all(field.data(), Size);
    return all.substr(0, all.find('\0'));
}

// Followed by `count` items. message.hpp has send_list() and Message::items().
struct ListMessage {
    circuit_header header;
    std::uint64_t id;
    std::uint32_t count;
    std::uint32_t reserved;
};

// ---- A VM's link ----

// The policy has DNS names, so the operator wants this VM's answers.
inline constexpr std::uint32_t link_reports_dns = 1U << 0;

// Follows LINK_ATTACH, before any circuit of the link, and comes again when it changes. Open
// circuits follow the change. Until it comes, every field counts as zero.
struct LinkFacts {
    circuit_header header;
    LinkId link;
    VmId vm;
    std::uint64_t bandwidth;  // bytes a second over both directions together; zero for no limit
    std::uint32_t mark;       // SO_MARK of the VM's sockets; zero for none
    std::uint32_t flags;
};

// In a proxy's HELLO, and then in its WELCOME: messages 202 to 204 are in use. A
// network VM may run another release than dom0.
inline constexpr std::uint32_t feature_call_window = 1U << 31;

// A callee has at most this many introductions that it has not yet taken up; a proxy has that many
// for each link. The rest wait in the operator, where they can pass each other. A proxy sends
// msg_calls_taken for each half window, with EBUSY if it has moved any payload lately.
inline constexpr std::size_t call_window = 16;

// Numbers and not words, since a network VM's text is not to be trusted.
enum class ProxyLimit : std::uint32_t {
    circuits,
    client_circuits,
    udp_circuits,
    ring_pages,
    udp_peers,
    udp_clients,
    waiting_clients,
    buffered_bytes,
    socket_memory,
    idle_signals,
    refused_peers,
};

inline constexpr std::array proxy_limit_texts{
    "reached the limit on circuits through the proxy",
    "reached the limit on circuits from outside",
    "reached the limit on UDP circuits",
    "reached the limit on pages of larger rings",
    "reached the limit on UDP peers",
    "reached the limit on UDP clients",
    "reached the limit on clients that wait at a shared port",
    "reached the limit on buffered bytes",
    "reached the limit on the host's socket memory",
    "reached the limit on the rate of events and messages that move no bytes",
    "reached the limit on the rate of refused UDP peers",
};

// ---- A circuit's transport ----

inline constexpr std::uint64_t transport_mptcp = 1U << 0;

// INTRODUCE or ROUTE to the proxy may have this longer form. If the host lacks what it names, the
// connection is made without, and the proxy logs that. A client's connection exists before its
// ROUTE, so there only `congestion` counts. transport.hpp tells what a host has.
struct TransportSetup {
    circuit_msg_setup setup;          // `header.length` covers the whole
    std::array<char, 16> congestion;  // empty for the host's default
    std::uint64_t flags;
};

// ---- Shared ports ----
//
// msg_port_open binds a host port, and msg_port_result answers each one in order. After an error
// the port is closed. The same id again changes `port_serving`, `holder`, `guest_port` and `mark`;
// the other fields must stay. msg_port_close has no answer. It resets the clients that have no
// ROUTE yet and leaves TCP circuits alone. When a UDP port is closed, stops serving or changes its
// holder, the proxy ends the circuits that it called for it, with CLOSED.

inline constexpr std::uint8_t port_every_address = 1U << 0;  // of both families
// Without this the port is only reserved: TCP clients are refused, and datagrams dropped.
inline constexpr std::uint8_t port_serving = 1U << 1;

struct PortMessage {
    circuit_header header;
    PortId id;
    VmId holder;  // UDP only
    AddressBytes address;
    std::uint16_t port;
    std::uint16_t guest_port;  // UDP only
    std::uint8_t protocol;
    std::uint8_t flags;
    std::uint16_t reserved0;
    std::uint32_t mark;  // for what the port sends before a VM has the client; zero for none
    std::uint32_t reserved1;
};

// ---- Calling a guest ----
//
// 1. The proxy sends CONNECT in this longer form. `source` is the client, and `destination` the
//    host's address and port that it used.
// 2. The operator answers REJECT, which resets the client (so it serves for `drop` too), or ROUTE
//    once the guest's link is ready, with the guest's address and port as `destination` and
//    without CIRCUIT_SETUP_OWNER. It may take its time. After 90 s, or when the port closes, the
//    proxy sends msg_call_abandoned; a ROUTE that crosses that is answered with CLOSED.
// 3. ROUTE ends the call for the operator: the circuit is now like any other. If it ends before the
//    guest's ACCEPT (by REFUSE, KILL, LINK_DOWN, a limit of the proxy or 15 s of silence), the
//    proxy reports CLOSED as usual, keeps the client, and starts again at step 1 with a new cookie
//    and that VM added to `tried`. The operator picks another VM, or rejects.
//
// No message tells a guest that is both callee and owner the proxy's bell. So for such a circuit
// the guest rings the number of its own bell, the one in its ACCEPT.
//
// For UDP the proxy calls, with CIRCUIT_SETUP_OUTSIDE, when a datagram arrives and the holder has
// no circuit of that family from `guest_port`. So `destination` in ROUTE must be of the client's
// family. The operator admits the call without a verdict, since each peer gets its own. A UDP call
// is not passed on: if it fails, datagrams are dropped for a second.

// A client is offered again after this many VMs have failed it, and reset after one more.
inline constexpr std::size_t call_attempts = 16;

struct CallMessage {
    circuit_msg_setup setup;  // `header.length` covers the whole
    PortId port;
    std::array<VmId, call_attempts> tried;  // then zeros; all zeros for a new client
};

// ---- UDP peers ----
//
// The proxy asks about each new peer of a UDP circuit, and the operator sends the same message back
// with the verdict. A peer that was accepted in one direction may be answered in the other. A
// circuit that a port's holder calls from `guest_port` uses that port's socket and may get its
// clients, so any circuit with CIRCUIT_SETUP_OUTSIDE may ask in both directions. limits.hpp of the
// proxy bounds the questions that are open.

// `unreachable` is for a VM that is down, and never in a table. An older proxy reads it as
// `reject`.
enum class FlowVerdict : std::uint32_t { accept, reject, drop, unreachable };

inline constexpr std::uint32_t flow_inbound = 1U << 0;  // the peer spoke first: `input` decides
inline constexpr std::uint32_t flow_again = 1U << 1;    // not new: asked after msg_flows_stale

struct FlowMessage {
    circuit_header header;
    CircuitId id;
    LinkId link;
    circuit_endpoint peer;
    FlowVerdict verdict;
    PortId port;             // with flow_inbound
    circuit_endpoint local;  // with flow_inbound: the host's address and port that the peer used
    std::uint32_t flags;
};

// ---- nftables ----
//
// The operator sends the whole state as lists, in any order but the rules' own, and then
// msg_table_commit. The proxy replaces its table in one transaction and answers msg_table_result.
// After an error the earlier table stays. Either way the next state starts empty.
//
// The proxy answers USAGE_REQUEST with the table's counters too, before USAGE_END. A counter keeps
// its value for as long as each commit names it.

// Beyond any of these a commit fails with E2BIG.
inline constexpr std::size_t table_vms_max = 4096;
inline constexpr std::size_t table_ports_max = 65536;
inline constexpr std::size_t table_rules_max = 16384;
inline constexpr std::size_t table_sets_max = 4096;
inline constexpr std::size_t table_ranges_max = 262144;  // over all sets

// Gets a counter of what its sockets send.
struct TableVm {
    std::uint32_t mark;
    std::array<char, 60> name;  // any text; the proxy makes it safe
};

// These may overlap.
struct TablePorts {
    std::uint16_t first;
    std::uint16_t last;
    std::uint8_t protocol;
    std::array<std::uint8_t, 3> reserved;
};

// Of clients' addresses, with both ends included. They may overlap, and come in any order.
struct TableRange {
    AddressBytes first;
    AddressBytes last;
};

// The first rule that matches a TCP client's SYN decides. `accept`, like no match, only lets the
// handshake complete, and the operator still judges the call: use it for whatever nftables cannot
// know. There are no rules for UDP, where only the proxy can tell a reply from a new peer.
struct TableRule {
    AddressBytes address;   // the host's, unless `flags` has port_every_address
    std::uint64_t counter;  // any key, which rules may share; zero for none
    std::uint32_t sources;  // a set's number; zero for every client. A set never sent is empty.
    FlowVerdict verdict;
    std::uint16_t first_port;  // the host's
    std::uint16_t last_port;
    std::uint32_t flags;
};

enum class CounterKind : std::uint64_t { vm, rule };

struct TableCounter {
    CounterKind kind;
    std::uint64_t key;  // a VM's mark, or a rule's `counter`
    std::uint64_t packets;
    std::uint64_t bytes;
};

// ---- DNS ----
//
// With link_reports_dns, the proxy holds back each answer from port 53 that has addresses for a
// question that the guest put to that server, and sends msg_dns_answer. The operator answers every
// one, in order, with msg_dns_noted. Only then does the guest get it.

// msg_dns_answer starts with the same fields.
struct DnsNoted {
    circuit_header header;
    CircuitId id;
    LinkId link;
};

// ---- A proxy in a network VM ----
//
// Its channel is a vchan that it offers as the guest module does, under this path in its own part
// of xenstore. It follows HELLO with msg_host_addresses, and sends that again at each change.

inline constexpr const char* proxy_xenstore_root = "data/circuit-proxy";
// libxenvchan cuts its paths at 63 characters.
inline constexpr std::size_t proxy_epoch_digits = 9;
// The whole list is one message.
inline constexpr std::size_t host_addresses_max = 128;

enum class HostAddressKind : std::uint64_t { own, resolver };

struct HostAddress {
    AddressBytes address;
    HostAddressKind kind;
};

// ---- A restarted operator ----
//
// The proxy announces its links and circuits as a guest does, and before RESUME_END each open port
// with msg_port_held. After that it repeats its calls, queries and DNS answers that have no answer.

// The proxy's longer form of RESUME_CIRCUIT.
struct ResumedCircuit {
    circuit_msg_setup setup;  // `header.length` covers the whole
    circuit_endpoint shared;  // if the proxy called: the host's address and port that was used
    std::uint32_t reserved;
};

}  // namespace circuit
