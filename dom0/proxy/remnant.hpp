// SPDX-License-Identifier: GPL-2.0-or-later
// The rest of a stream that a guest finished before its link went down. It is a copy, so that the
// guest's pages can be unmapped at once and a dead domain does not linger.
#pragma once

#include <vector>

#include "proxy/context.hpp"
#include "proxy/host_socket.hpp"
#include "proxy/quota.hpp"

namespace circuit::proxy {

class Remnant {
  public:
    struct Dues {
        std::shared_ptr<Account> account;
        Lease circuit;
        Lease bytes;
    };

    Remnant(Context& context, Dues dues, TcpSocket socket, std::vector<std::uint8_t> rest);
    // Resets the connection, unless all was sent.
    ~Remnant();

    // `on_done` may be called at once. The owner then destroys the remnant, but not from within it.
    void start(std::function<void()> on_done);

  private:
    void send();
    void check_progress();
    void finish();

    Context& context_;
    Dues dues_;
    TcpSocket socket_;
    Watch watch_;
    Timer timer_;
    std::vector<std::uint8_t> rest_;
    std::size_t sent_ = 0;
    std::size_t sent_at_last_check_ = 0;
    std::function<void()> on_done_;  // empty once called
};

}  // namespace circuit::proxy
