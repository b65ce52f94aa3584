// SPDX-License-Identifier: GPL-2.0-or-later
// What the proxy has to share out, and what one VM holds of it.
#pragma once

#include "common/event_loop.hpp"
#include "common/fairness.hpp"
#include "proxy/base/quota.hpp"
#include "proxy/host/socket_memory.hpp"
#include "proxy/vm/bandwidth.hpp"
#include "proxy/vm/signal_credit.hpp"
#include "proxy/vm/udp_flows.hpp"

namespace circuit::proxy {

struct Pools {
    explicit Pools(const Limits& limits)
        : circuits{limits.circuits, ProxyLimit::circuits},
          client_circuits{limits.client_circuits, ProxyLimit::client_circuits},
          udp_circuits{limits.udp_circuits, ProxyLimit::udp_circuits},
          ring_pages{limits.ring_pages, ProxyLimit::ring_pages},
          udp_peers{limits.udp_peers, ProxyLimit::udp_peers},
          udp_clients{limits.udp_clients, ProxyLimit::udp_clients},
          buffered_bytes{limits.buffered_bytes, ProxyLimit::buffered_bytes},
          send_queues(limits.socket_memory),
          receive_queues(limits.socket_memory),
          datagram_queues(limits.socket_memory) {}

    Pool circuits, client_circuits, udp_circuits, ring_pages, udp_peers, udp_clients,
        buffered_bytes;
    QueuePool send_queues, receive_queues, datagram_queues;
};

// Outlasts everything of the VM's, so a new link is no way to a new allowance.
struct VmResources {
    VmResources(EventLoop& loop, const Limits& limits, Pools& pools, std::uint16_t its_domid)
        : domid(its_domid),
          circuits(pools.circuits, reached),
          client_circuits(pools.client_circuits, reached),
          udp_circuits(pools.udp_circuits, reached),
          ring_pages(pools.ring_pages, reached),
          buffered_bytes(pools.buffered_bytes, reached),
          udp_peers(pools.udp_peers, reached),
          udp_clients(pools.udp_clients, reached),
          send_queues(pools.send_queues, reached),
          receive_queues(pools.receive_queues, reached),
          datagram_queues(pools.datagram_queues, reached),
          age_length_(limits.udp_peer_time / UdpTables::ages_kept),
          age_timer_(loop, [this] {
              udp_peers.age();
              udp_clients.age();
              if (!udp_peers.empty() || !udp_clients.empty()) start_ageing();
          }) {}

    // Call it when a UDP peer or client is added.
    void start_ageing() { age_timer_.start(age_length_); }

    std::uint16_t domid;
    LimitsReached reached;
    Quota circuits, client_circuits, udp_circuits, ring_pages, buffered_bytes;
    UdpTables udp_peers, udp_clients;
    QueueQuota send_queues, receive_queues, datagram_queues;
    Bandwidth bandwidth;
    SignalCredit credit;
    Budget idle_signals, refused_peers;
    TokenBucket asks_who_waits;
    Instant others_wait_until;  // as the operator has said
    LogThrottle log;
    Instant unlinked;  // when its latest link ended

  private:
    Duration age_length_;
    Timer age_timer_;
};

}  // namespace circuit::proxy
