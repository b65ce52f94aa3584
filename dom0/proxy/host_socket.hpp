// SPDX-License-Identifier: GPL-2.0-or-later
// The proxy's own TCP and UDP sockets. All of them are non-blocking.
#pragma once

#include <sys/socket.h>
#include <sys/uio.h>

#include <span>

#include "common/endpoint.hpp"
#include "common/handle.hpp"
#include "common/result.hpp"

namespace circuit::proxy {

// Resets the connection when it is destroyed, or when the proxy is killed.
class TcpSocket {
  public:
    // Returns while the connection is still being made.
    [[nodiscard]] static Result<TcpSocket> connect(const Endpoint& to,
                                                   const circuit_options& untrusted_options);

    [[nodiscard]] int fd() const { return fd_.get(); }
    // A value that the host refuses is passed over, since the guest's call has long returned.
    void set_options(const circuit_options& untrusted_options);

    // A stream's end is a count of zero, and "not now" the error EAGAIN.
    [[nodiscard]] Result<std::size_t> send(std::span<iovec> parts, bool urgent = false);
    [[nodiscard]] Result<std::size_t> receive(std::span<iovec> parts);
    [[nodiscard]] bool at_urgent_byte() const;
    // Sends what Nagle's algorithm is holding back.
    void push();
    [[nodiscard]] int take_error();

    void finish_sending();
    // The kernel still delivers what was sent, and then the end of the stream.
    void close_in_order();

  private:
    Fd fd_;
    int family_ = 0;
    circuit_options options_{};
};

// Serves both families from one port, which it takes with its first datagram.
class UdpSocket {
  public:
    [[nodiscard]] static Result<UdpSocket> open();

    [[nodiscard]] int fd() const { return fd_.get(); }

    // Uses the header's peer, tos and ttl.
    [[nodiscard]] Result<> send(const circuit_datagram& header, std::span<iovec> payload);
    // These fail with EAGAIN when nothing is waiting.
    [[nodiscard]] Result<circuit_datagram> receive(std::span<std::uint8_t> payload);
    // `error` is zero in one that send() has already returned.
    [[nodiscard]] Result<circuit_datagram> receive_error(std::span<std::uint8_t> payload);
    // Datagrams so far that found the receive buffer full.
    [[nodiscard]] std::uint32_t overflows() const;

  private:
    [[nodiscard]] Result<circuit_datagram> receive(std::span<std::uint8_t> payload, int flags);

    Fd fd_;
    int family_ = 0;
};

template <typename Value>
bool set_option(const Fd& fd, int level, int name, const Value& value) {
    return setsockopt(fd.get(), level, name, &value, sizeof(value)) == 0;
}

}  // namespace circuit::proxy
