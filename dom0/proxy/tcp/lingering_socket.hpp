// SPDX-License-Identifier: GPL-2.0-or-later
// A finished stream that has outlived its circuit. Its socket stays open for as long as it holds
// much, since the memory of a closed one could not be charged to the VM.
//
// If the link went down first, the rest of the stream is here too. It is a copy, so that the
// guest's pages can be unmapped at once and a dead domain does not linger.
#pragma once

#include <vector>

#include "proxy/circuit/context.hpp"
#include "proxy/host/tcp_socket.hpp"
#include "proxy/vm/vm_resources.hpp"

namespace circuit::proxy {

class LingeringSocket {
  public:
    struct Charges {
        std::shared_ptr<VmResources> resources;
        Lease circuit;
        Lease bytes;
    };

    LingeringSocket(Context& context, Charges charges, TcpSocket socket,
                    std::unique_ptr<TcpQueues> queues, std::vector<std::uint8_t> rest);
    // Resets the connection if part of the rest is unsent, or the peer has stalled.
    ~LingeringSocket();

    // `on_done` may be called at once. The owner then destroys this, but not from within it.
    void start(std::function<void()> on_done);

  private:
    void advance();
    [[nodiscard]] Result<> send();
    void check_progress();
    void finish();

    Context& context_;
    Charges charges_;
    TcpSocket socket_;
    std::unique_ptr<TcpQueues> queues_;
    Watch watch_;
    Timer timer_;
    std::vector<std::uint8_t> rest_;
    std::size_t sent_ = 0;
    std::size_t owed_at_last_check_ = SIZE_MAX;
    int idle_checks_ = 0;
    bool is_shut_ = false;
    bool has_stalled_ = false;
    std::function<void()> on_done_;  // empty once called
};

}  // namespace circuit::proxy
