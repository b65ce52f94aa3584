// SPDX-License-Identifier: GPL-2.0-or-later
// What the proxy has to share out, and what one VM holds of it.
#pragma once

#include "common/fairness.hpp"
#include "proxy/bandwidth.hpp"
#include "proxy/pace.hpp"
#include "proxy/quota.hpp"
#include "proxy/socket_memory.hpp"
#include "proxy/udp_flows.hpp"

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
struct Account {
    explicit Account(Pools& pools)
        : circuits(pools.circuits, reached),
          client_circuits(pools.client_circuits, reached),
          udp_circuits(pools.udp_circuits, reached),
          ring_pages(pools.ring_pages, reached),
          buffered_bytes(pools.buffered_bytes, reached),
          udp_peers(pools.udp_peers, reached),
          udp_clients(pools.udp_clients, reached),
          send_queues(pools.send_queues, reached),
          receive_queues(pools.receive_queues, reached),
          datagram_queues(pools.datagram_queues, reached) {}

    LimitsReached reached;
    Share circuits, client_circuits, udp_circuits, ring_pages, buffered_bytes;
    UdpTables udp_peers, udp_clients;
    QueueShare send_queues, receive_queues, datagram_queues;
    Bandwidth bandwidth;
    Pace pace;
    Budget idle_signals, refused_peers;
    TokenBucket asks_who_waits;
    Instant others_wait_until;  // as the operator has said
    LogThrottle log;
    Instant unlinked;  // when its latest link ended
};

}  // namespace circuit::proxy
