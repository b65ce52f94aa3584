// SPDX-License-Identifier: GPL-2.0-or-later
// One connection of any kind, so that each is measured by the same loop.
#pragma once

#include <cstddef>
#include <memory>
#include <string>

namespace bench {

class Pipe {
  public:
    // What a call moves at the most, as in iperf3.
    static constexpr std::size_t piece = std::size_t{128} << 10;

    virtual ~Pipe() = default;
    // All of it, which is at most a piece.
    virtual void send(std::size_t length) = 0;
    // Some bytes or one datagram. Returns 0 at the end.
    virtual std::size_t receive() = 0;

    // The sender writes every byte, and the receiver reads every byte.
    bool touches = false;
};

// `kind` is tcp, udp, mapped-tcp, mapped-udp or vchan, whose `peer` is a domain id.
std::unique_ptr<Pipe> open_server(const std::string& kind, const std::string& peer, int port);
std::unique_ptr<Pipe> open_client(const std::string& kind, const std::string& peer, int port);

}  // namespace bench
