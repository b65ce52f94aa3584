// SPDX-License-Identifier: GPL-2.0-or-later
// Every limit of the proxy, and what happens at it. docs/sizing.md lists those that an
// administrator can meet.
#pragma once

#include <cstddef>
#include <cstdint>

#include "common/rate.hpp"

namespace circuit::proxy {

using namespace std::chrono_literals;

// A VM also gets no more of the total than it leaves free. Meeting either gives a `limit` event.
struct Allowance {
    std::size_t per_vm;
    std::size_t in_all;
};

// Those that depend on the machine, or that a test needs smaller.
struct Limits {
    // Each takes a descriptor, so a low RLIMIT_NOFILE lowers the total. Beyond it, ENOBUFS.
    // With the large rings, this stays within Xen's map-track entries and vm.max_map_count.
    Allowance circuits{12000, 40000};
    // Those of them that outside clients opened, so that a flood leaves the VM some of its own.
    // A further client goes to another VM, or is reset.
    Allowance client_circuits{8000, 40000};
    // Each has a host port to itself, of some 28,000. Beyond it, ENOBUFS.
    Allowance udp_circuits{4096, 16384};
    // Of larger rings, each counting as at least `first_ring_pages`. A further ring is declined.
    Allowance ring_pages{16384, 32768};
    // Beyond these, the VM's socket with the most forgets its least recent one. If there is none, a
    // new peer gets ENOBUFS, and a new client's datagram is dropped.
    Allowance udp_peers{16384, 65536};
    Allowance udp_clients{16384, 65536};
    // TCP clients that wait for a VM; here `per_vm` is for each shared port. The rest stay in the
    // listener's backlog.
    Allowance waiting_clients{256, 4096};
    // What is kept outside the rings. Beyond it, datagrams and their parts wait or are dropped, and
    // a lost guest's stream is reset in place of its rest.
    Allowance buffered_bytes{std::size_t{16} << 20, std::size_t{64} << 20};
    // In the kernel, for each of TCP's two directions and for UDP. The daemon sets it from
    // net.ipv4.tcp_mem. A VM near its part has its buffers squeezed.
    std::size_t socket_memory = std::size_t{1} << 30;

    // How long a UDP peer or client is remembered after its last datagram, and up to a fifth more.
    // Then a peer can no longer answer, and a client is judged again.
    Duration udp_peer_time = 5min;
    // The outside is reset if it takes nothing of a closed socket's rest from one look to the next,
    // or for four such times once the host's socket has all of it.
    Duration drain_time = 60s;
    // Likewise for a guest that is writing to a failed connection and takes nothing of what it is
    // owed. It then gets the error without those bytes.
    Duration error_delivery_time = 5s;
    // How long a client may wait for a VM in all, before it is reset; and for the answer of one,
    // before it goes to the next.
    Duration call_time = 90s;
    Duration answer_time = 15s;

    // Threads for bulk TCP, beside the loop's own.
    std::size_t workers = 0;
};

namespace limits {

// Each has a socket for each family. One more is not opened: ENOBUFS.
inline constexpr std::size_t shared_ports = 4096;
// For those, for waiting clients, and for the links.
inline constexpr std::size_t reserved_descriptors = 2 * shared_ports + 4096 + 1024;
// Bytes of messages queued for one link. More is a violation.
inline constexpr std::size_t link_backlog = std::size_t{4} << 20;
// The same for the operator. Beyond it, the proxy connects afresh.
inline constexpr std::size_t operator_backlog = std::size_t{64} << 20;
inline constexpr Duration reconnect_delay = 250ms;
// After a change of addresses the resolvers are read again at these times, and by doubling between.
inline constexpr Duration first_host_check = 1s;
inline constexpr Duration last_host_check = 32s;
inline constexpr Duration report_delay = 50ms;
// For each VM and limit.
inline constexpr Rate limit_reports{1, 5s};

// Each queue of a socket holds this much at no charge, so a small message always has room.
inline constexpr std::size_t free_queue_bytes = 8U << 10;
// A receive buffer beyond this has been grown by the kernel, and is charged even while it is empty.
inline constexpr std::size_t grown_buffer_bytes = 256U << 10;
// How much is sent before the kernel is asked what it still holds.
inline constexpr std::size_t unmeasured_bytes = 256U << 10;

// A signal is an event, a bell, a message, or the mapping of eight pages of a ring.
inline constexpr int ring_pages_per_signal = 8;
// Real work earns more signals than it needs, so only a guest that does none is charged.
inline constexpr int signals_per_circuit = 32;
inline constexpr int signals_per_transfer = 8;
inline constexpr int bytes_per_signal = 4096;
// What a guest can keep of them for later, as for closing all its sockets at once.
inline constexpr int signals_saved = 1024;
inline constexpr int signals_saved_per_circuit = 8;
// How long a guest's budget and buckets outlive its link.
inline constexpr Duration vm_resources_time = 60s;

// The work in one turn, before the other links or circuits have theirs. A link's turn also ends
// after one new socket, and after a `time_slice` of messages and one of circuits.
inline constexpr int messages_per_turn = 32;
inline constexpr int transfers_per_turn = 2;
inline constexpr int datagrams_per_turn = 32;
inline constexpr int clients_per_turn = 16;
// Half of a guest's largest ring, and a quarter of the largest that we ask for. Each call has a
// high fixed cost, but the guest must have the rest to work on meanwhile.
inline constexpr std::uint32_t transfer_bytes = 1U << 20;
inline constexpr std::uint32_t receive_bytes = 256U << 10;

inline constexpr std::size_t least_cores_for_workers = 3;
inline constexpr std::size_t usual_workers = 8;
inline constexpr std::size_t most_workers = 64;
// A transfer of this size is worth a worker, and makes its circuit count as busy for a time.
inline constexpr std::uint32_t bulk_bytes = 64U << 10;
inline constexpr Duration busy_time = 20ms;

// The rings that the proxy asks for. Each is four times the last, and is asked for once four
// ringfuls have passed; for UDP the first as soon as the ring is full.
inline constexpr std::uint16_t first_ring_pages = 16;
inline constexpr std::uint16_t last_ring_pages = 256;
// It doubles while the guest gives none, or many busy circuits would exceed its rate of messages.
inline constexpr Duration first_ring_want_interval = 1s;
inline constexpr Duration last_ring_want_interval = 16s;

// What one VM may have the operator owe it, though a circuit that is owed nothing may always ask:
// verdicts on new peers and on new clients, and for each circuit, notes of DNS answers. Beyond
// these, datagrams stay in the ring or the socket, but a new client's are dropped and counted.
inline constexpr std::size_t open_questions = 64;
inline constexpr std::size_t open_client_questions = 1024;
inline constexpr std::size_t udp_held_bytes_per_circuit = std::size_t{256} << 10;
// The kernel counts this double, and drops what does not fit.
inline constexpr int udp_receive_buffer = 512 << 10;

inline constexpr int listen_backlog = 1024;
inline constexpr Duration accept_retry_delay = 100ms;
// Between calls to a guest for one UDP socket. Datagrams are dropped meanwhile.
inline constexpr Duration udp_call_pause = 1s;
// Beyond this, ENOBUFS.
inline constexpr std::size_t udp_circuits_per_guest_port = 16;

// Unanswered ones. Beyond this, the oldest one's answer opens no address.
inline constexpr std::size_t dns_questions_per_circuit = 256;

}  // namespace limits
}  // namespace circuit::proxy
