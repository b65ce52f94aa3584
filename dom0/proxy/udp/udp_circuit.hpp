// SPDX-License-Identifier: GPL-2.0-or-later
// Joins a circuit of frames to the host's UDP sockets: one of its own, which serves every outside
// peer of a guest's socket, and those of the shared ports that lead to that socket.
#pragma once

#include "proxy/udp/udp_sender.hpp"

namespace circuit::proxy {

class UdpCircuit final : public Circuit {
  public:
    // `called_for` is the shared port for which the proxy called, and zero if the guest did.
    [[nodiscard]] static Result<std::unique_ptr<Circuit>> open(Origin origin, PortId called_for);
    UdpCircuit(Origin origin, Lease port, const Endpoint& guest, PortId called_for);

    void salvage() override;
    [[nodiscard]] UdpRoutes& routes() { return routes_; }

  private:
    [[nodiscard]] Result<Turn> serve() override;
    [[nodiscard]] Result<Turn> transfer();
    void set_options(const circuit_options& untrusted_options) override {
        sender_.set_options(untrusted_options);
    }
    void send_before_reset() override { salvage(); }

    Lease port_lease_;
    FrameEffects effects_;
    UdpRoutes routes_;
    UdpReceiver receiver_{*this, effects_, routes_};
    UdpSender sender_{*this, effects_, routes_, receiver_};
};

}  // namespace circuit::proxy
