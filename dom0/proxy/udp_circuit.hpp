// SPDX-License-Identifier: GPL-2.0-or-later
// Joins a circuit of frames to one UDP socket, which serves every outside peer of a guest's socket.
#pragma once

#include <list>

#include "proxy/circuit.hpp"
#include "proxy/frames.hpp"
#include "proxy/host_socket.hpp"
#include "proxy/udp_flows.hpp"

namespace circuit::proxy {

class UdpCircuit final : public Circuit {
  public:
    [[nodiscard]] static Result<std::unique_ptr<Circuit>> open(Origin origin);
    UdpCircuit(Origin origin, Lease port, UdpSocket socket);

    [[nodiscard]] Result<Turn> serve() override;
    void salvage() override;

    void on_verdict(const FlowMessage& answer);
    void expire_verdicts();

  private:
    // A datagram that waits for its peer's verdict, or behind one that did.
    struct Held {
        circuit_datagram header;
        std::vector<std::uint8_t> payload;
        Lease lease;
    };

    void set_options(const circuit_options& untrusted_options) override;
    void send_before_reset() override { salvage(); }
    void on_events(std::uint32_t events);
    void query(const Endpoint& peer);

    // These return true if there may be more to do.
    [[nodiscard]] Result<bool> send_one();
    [[nodiscard]] Result<bool> receive_one();
    // These return false if the frame has to wait.
    [[nodiscard]] Result<bool> route(Frame& frame);
    [[nodiscard]] bool hold(const Frame& frame);
    [[nodiscard]] Result<bool> carry_out(FlowVerdict verdict, Frame& frame);

    [[nodiscard]] Result<> release_held();
    [[nodiscard]] Result<> bounce(const Frame& frame, int error);
    // The payload is in the scratch buffer.
    [[nodiscard]] Result<> deliver(const circuit_datagram& header);
    void count_overflows();

    Lease port_;
    UdpSocket socket_;
    Watch watch_;
    circuit_options options_{};
    UdpFlows flows_;
    FrameEffects effects_;
    FrameReader from_guest_;
    FrameWriter to_guest_;
    std::list<Held> held_;
    std::size_t held_bytes_ = 0;

    // The socket is edge-triggered, so these remember what it has announced.
    std::uint32_t events_ = EPOLLIN | EPOLLET;
    bool can_send_ = true;
    bool can_receive_ = false;
    bool has_errors_ = false;

    bool frame_waits_ = false;
    bool fell_behind_ = false;
    std::uint32_t overflows_counted_ = 0;
};

}  // namespace circuit::proxy
