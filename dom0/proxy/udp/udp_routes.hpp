// SPDX-License-Identifier: GPL-2.0-or-later
// Which of the host's sockets a UDP circuit uses for each peer, and the operator's verdict on that.
#pragma once

#include "proxy/circuit/circuit.hpp"
#include "proxy/circuit/dns_watch.hpp"
#include "proxy/udp/udp_port.hpp"

namespace circuit::proxy {

class UdpRoutes {
  public:
    // `called_for` is the shared port for which the proxy called, and zero if the guest did.
    UdpRoutes(Circuit& circuit, const Endpoint& guest, PortId called_for);
    ~UdpRoutes();
    UdpRoutes(const UdpRoutes&) = delete;
    UdpRoutes& operator=(const UdpRoutes&) = delete;

    // Takes the circuit's own socket, and joins the other circuits of the guest's port.
    [[nodiscard]] Result<> start(UdpSocket socket);

    // The one circuit that takes what arrives at `port`, if there is any.
    [[nodiscard]] static UdpRoutes* reader_of(const UdpGroup& group, const UdpPort& port);

    [[nodiscard]] UdpPort* port_for(const UdpPath& path, const Endpoint& peer);
    // A peer is sent to from the shared port for as long as there is one.
    [[nodiscard]] UdpPath path_of(const UdpFlows::Flow& flow) const;
    [[nodiscard]] const UdpFlows::Flow* accepted_client(const Endpoint& peer);
    [[nodiscard]] UdpRoutes* asker_of(const Endpoint& peer, PortId port);
    [[nodiscard]] UdpPort* next_with_input();

    // These two also ask the operator. Null at a limit.
    const UdpFlows::Flow* add_peer(const Endpoint& peer);
    [[nodiscard]] const UdpFlows::Flow* add_client(const Endpoint& peer, const UdpPath& path);
    void on_verdict(const FlowMessage& answer);
    void expire_verdicts();
    void on_port_lost(PortId port);

    // Call it after each turn.
    void charge_backlog();
    [[nodiscard]] std::uint64_t take_overflows();

    [[nodiscard]] Circuit& circuit() { return circuit_; }
    [[nodiscard]] UdpFlows& peers() { return peers_; }
    [[nodiscard]] UdpFlows& clients() { return clients_; }
    [[nodiscard]] DnsWatch& dns() { return dns_; }
    [[nodiscard]] bool has_lost_port() const { return port_lost_; }
    // By the latest verdict on a peer.
    [[nodiscard]] bool was_refused() const { return was_refused_; }

  private:
    void query(const UdpFlows::Flow& flow, std::uint32_t flags);

    Circuit& circuit_;
    PortId called_for_;
    Endpoint guest_;
    std::unique_ptr<UdpPort> own_port_;
    std::shared_ptr<UdpGroup> group_;
    // Apart, so that a flood of clients cannot push out the peers that the guest spoke to first.
    UdpFlows peers_;
    UdpFlows clients_;
    DnsWatch dns_;
    bool port_lost_ = false;
    bool was_refused_ = false;
    std::size_t last_read_ = 0;
};

}  // namespace circuit::proxy
