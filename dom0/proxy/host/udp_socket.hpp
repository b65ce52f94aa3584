// SPDX-License-Identifier: GPL-2.0-or-later
// The proxy's own UDP sockets. All of them are non-blocking.
#pragma once

#include <sys/socket.h>
#include <sys/uio.h>

#include <span>

#include "common/endpoint.hpp"
#include "common/proxy_protocol.hpp"
#include "common/result.hpp"
#include "proxy/host/socket_option.hpp"

namespace circuit::proxy {

// Where a datagram reached the host, and so where its answer has to leave from.
struct LocalAddress {
    Address address;    // unspecified for the kernel's choice
    int interface = 0;  // only for a link-local peer

    friend bool operator==(const LocalAddress&, const LocalAddress&) = default;
};

class UdpSocket {
  public:
    struct Received {
        circuit_datagram header;
        LocalAddress local;  // only on a socket from bind()
    };

    // Serves both families from one port, which it takes with its first datagram.
    [[nodiscard]] static Result<UdpSocket> open();
    // Serves the family of its address alone.
    [[nodiscard]] static Result<UdpSocket> bind(const Endpoint& local);

    [[nodiscard]] int fd() const { return fd_.get(); }
    // Costs nothing unless the mark changes. Returns false if the host refuses.
    [[nodiscard]] bool set_mark(std::uint32_t mark);

    // Uses the header's peer, tos and ttl.
    [[nodiscard]] Result<> send(const circuit_datagram& header, std::span<iovec> payload,
                                const LocalAddress& from);
    // These fail with EAGAIN when nothing is waiting.
    [[nodiscard]] Result<Received> receive(std::span<std::uint8_t> payload);
    [[nodiscard]] Result<Received> peek();
    // `error` is zero in one that send() has already returned.
    [[nodiscard]] Result<Received> receive_error(std::span<std::uint8_t> payload);
    // Datagrams so far that found the receive buffer full.
    [[nodiscard]] std::uint32_t overflows() const;

  private:
    [[nodiscard]] static Result<UdpSocket> open(int family);
    [[nodiscard]] Result<Received> receive(std::span<std::uint8_t> payload, int flags);

    Fd fd_;
    int family_ = 0;
    std::uint32_t mark_ = 0;
};

}  // namespace circuit::proxy
