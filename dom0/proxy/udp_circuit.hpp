// SPDX-License-Identifier: GPL-2.0-or-later
// Joins a circuit of frames to the host's UDP sockets: one of its own, which serves every outside
// peer of a guest's socket, and those of the shared ports that lead to that socket.
#pragma once

#include <list>

#include "proxy/circuit.hpp"
#include "proxy/dns_watch.hpp"
#include "proxy/frames.hpp"
#include "proxy/udp_flows.hpp"
#include "proxy/udp_port.hpp"

namespace circuit::proxy {

class UdpCircuit final : public Circuit {
  public:
    // `called_for` is the shared port for which the proxy called, and zero if the guest did.
    [[nodiscard]] static Result<std::unique_ptr<Circuit>> open(Origin origin, PortId called_for);
    UdpCircuit(Origin origin, Lease port, PortId called_for);
    ~UdpCircuit() override;

    // The one circuit that takes what arrives at `port`, if there is any.
    [[nodiscard]] static UdpCircuit* reader_of(const UdpGroup& group, const UdpPort& port);

    void salvage() override;

    void on_verdict(const FlowMessage& answer);
    void expire_verdicts();
    void on_port_lost(PortId port);

  private:
    // A datagram that waits for the operator, or behind one that did.
    struct Held {
        circuit_datagram header;
        std::vector<std::uint8_t> payload;
        Lease lease;
        std::uint64_t dns_ticket = 0;  // zero if it waits for its peer's verdict
    };
    struct HeldQueue {
        std::list<Held> list;
        std::size_t bytes = 0;

        // Null at a limit.
        [[nodiscard]] Held* add(Share& memory, const Frame& frame);
        std::list<Held>::iterator erase(std::list<Held>::iterator held);
    };

    [[nodiscard]] Result<Turn> serve() override;
    [[nodiscard]] Result<Turn> transfer();
    void set_options(const circuit_options& untrusted_options) override;
    void send_before_reset() override { salvage(); }
    // These two also ask the operator. Null at a limit.
    const UdpFlows::Flow* add_peer(const Endpoint& peer);
    [[nodiscard]] const UdpFlows::Flow* add_client(const Endpoint& peer, const UdpPath& path);
    void query(const UdpFlows::Flow& flow, std::uint32_t flags);
    [[nodiscard]] UdpPort* port_for(const UdpPath& path, const Endpoint& peer);
    // A peer is sent to from the shared port for as long as there is one.
    [[nodiscard]] UdpPath path_of(const UdpFlows::Flow& flow) const;

    // From the guest, in udp_circuit_send.cpp. The first returns true if there may be more to do.
    [[nodiscard]] Result<bool> send_one();
    // These return false if the frame has to wait.
    [[nodiscard]] Result<bool> route(Frame& frame);
    [[nodiscard]] Result<bool> carry_out(const UdpFlows::Flow& flow, Frame& frame);
    [[nodiscard]] Result<> release_departures();
    [[nodiscard]] const UdpFlows::Flow* accepted_client(const Endpoint& peer);

    // To the guest, in udp_circuit_receive.cpp. The first returns true if there may be more to do.
    [[nodiscard]] Result<bool> receive_one();
    [[nodiscard]] UdpPort* next_with_input();
    [[nodiscard]] UdpCircuit* asker_of(const Endpoint& peer, PortId port);
    // In these three, the payload is in the scratch buffer.
    [[nodiscard]] Result<> on_reply(UdpCircuit& asker, const circuit_datagram& header);
    [[nodiscard]] Result<> on_client(const UdpPath& path, const circuit_datagram& header);
    [[nodiscard]] Result<> deliver(const circuit_datagram& header);
    [[nodiscard]] Result<> release_arrivals();
    [[nodiscard]] Result<> bounce(const Frame& frame, int error);
    void count_overflows();

    Lease port_lease_;
    PortId called_for_;
    Endpoint guest_;
    std::unique_ptr<UdpPort> own_port_;
    std::shared_ptr<UdpGroup> group_;
    circuit_options options_{};
    // Apart, so that a flood of clients cannot push out the peers that the guest spoke to first.
    UdpFlows peers_;
    UdpFlows clients_;
    DnsWatch dns_;
    FrameEffects effects_;
    FrameReader from_guest_;
    FrameWriter to_guest_;
    HeldQueue departures_;
    HeldQueue arrivals_;

    bool can_send_ = true;  // no socket has said EAGAIN in this turn
    bool frame_waits_ = false;
    bool arrivals_due_ = false;  // some of them may be free to go
    bool fell_behind_ = false;
    bool port_lost_ = false;
    bool was_refused_ = false;  // by the latest verdict on a peer
    bool asked_again_ = false;  // in this turn, after such a verdict
    std::size_t last_read_ = 0;
};

}  // namespace circuit::proxy
