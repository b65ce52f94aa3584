// SPDX-License-Identifier: GPL-2.0-or-later
// A UDP circuit's datagrams from the guest to the outside.
#pragma once

#include "proxy/circuit/circuit.hpp"
#include "proxy/udp/frames.hpp"
#include "proxy/udp/held_datagrams.hpp"
#include "proxy/udp/udp_receiver.hpp"
#include "proxy/udp/udp_routes.hpp"

namespace circuit::proxy {

class UdpSender {
  public:
    UdpSender(Circuit& circuit, FrameEffects& effects, UdpRoutes& routes, UdpReceiver& receiver)
        : circuit_(circuit), effects_(effects), routes_(routes), receiver_(receiver) {}

    // Sends the held datagrams that now have a verdict.
    [[nodiscard]] Result<> begin_turn();
    // Returns true if there may be more to do.
    [[nodiscard]] Result<bool> send_one();

    void set_options(const circuit_options& untrusted_options) { options_ = untrusted_options; }
    [[nodiscard]] bool holds_datagrams() const { return frame_waits_ || !departures_.list.empty(); }
    // Whether it has asked about a new peer after a refusal, since the last call.
    [[nodiscard]] bool take_asked_again() { return std::exchange(asked_again_, false); }

  private:
    // These return false if the frame has to wait.
    [[nodiscard]] Result<bool> route(Frame& frame);
    [[nodiscard]] Result<bool> carry_out(const UdpFlows::Flow& flow, Frame& frame);

    Circuit& circuit_;
    FrameEffects& effects_;
    UdpRoutes& routes_;
    UdpReceiver& receiver_;
    FrameReader from_guest_{circuit_.resources()->buffered_bytes, effects_};
    HeldQueue departures_;
    circuit_options options_{};
    bool can_send_ = true;  // no socket has said EAGAIN in this turn
    bool frame_waits_ = false;
    bool asked_again_ = false;
};

}  // namespace circuit::proxy
