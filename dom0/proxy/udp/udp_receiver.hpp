// SPDX-License-Identifier: GPL-2.0-or-later
// A UDP circuit's datagrams and errors from the outside to the guest.
#pragma once

#include "proxy/circuit/circuit.hpp"
#include "proxy/udp/frames.hpp"
#include "proxy/udp/held_datagrams.hpp"
#include "proxy/udp/udp_routes.hpp"

namespace circuit::proxy {

class UdpReceiver {
  public:
    UdpReceiver(Circuit& circuit, FrameEffects& effects, UdpRoutes& routes)
        : circuit_(circuit), effects_(effects), routes_(routes) {}

    // Returns true if there may be more to do.
    [[nodiscard]] Result<bool> receive_one();
    [[nodiscard]] Result<> bounce(const Frame& frame, int error);
    void count_overflows();

    void begin_turn() { arrivals_due_ = true; }
    void note_throttled() { fell_behind_ = true; }
    [[nodiscard]] bool is_blocked() const { return to_guest_.is_blocked(); }

  private:
    // In these three, the payload is in the scratch buffer.
    [[nodiscard]] Result<> on_reply(UdpRoutes& asker, const circuit_datagram& header);
    [[nodiscard]] Result<> on_client(const UdpPath& path, const circuit_datagram& header);
    [[nodiscard]] Result<> deliver(const circuit_datagram& header);
    [[nodiscard]] Result<> release_arrivals();

    Circuit& circuit_;
    FrameEffects& effects_;
    UdpRoutes& routes_;
    FrameWriter to_guest_{circuit_.resources()->buffered_bytes, effects_};
    HeldQueue arrivals_;
    bool arrivals_due_ = false;  // some of them may be free to go
    bool fell_behind_ = false;
};

}  // namespace circuit::proxy
