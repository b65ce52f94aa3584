// SPDX-License-Identifier: GPL-2.0-or-later
// The proxy's own TCP and UDP sockets. All of them are non-blocking.
#pragma once

#include <sys/socket.h>
#include <sys/uio.h>

#include <optional>
#include <span>

#include "common/endpoint.hpp"
#include "common/handle.hpp"
#include "common/proxy_protocol.hpp"
#include "common/result.hpp"

namespace circuit::proxy {

// Resets the connection when it is destroyed, or when the proxy is killed.
class TcpSocket {
  public:
    // Falls back to plain TCP if the host has no MPTCP.
    [[nodiscard]] static Result<TcpSocket> open(bool v4, bool mptcp);
    TcpSocket(TcpSocket&&) = default;
    TcpSocket& operator=(TcpSocket&&) = delete;
    ~TcpSocket();

    // Returns while the connection is still being made.
    [[nodiscard]] Result<> connect(const Endpoint& to);

    [[nodiscard]] int fd() const { return fd_.get(); }
    [[nodiscard]] bool is_mptcp() const { return mptcp_; }
    // These two return false if the host refuses.
    [[nodiscard]] bool set_mark(std::uint32_t mark);
    [[nodiscard]] bool set_congestion(std::string_view name);
    // A value that the host refuses is passed over, since the guest's call has long returned.
    void set_options(const circuit_options& untrusted_options);

    // A stream's end is a count of zero, and "not now" the error EAGAIN.
    [[nodiscard]] Result<std::size_t> send(std::span<iovec> parts, bool urgent = false);
    [[nodiscard]] Result<std::size_t> receive(std::span<iovec> parts);
    [[nodiscard]] bool at_urgent_byte() const;
    [[nodiscard]] bool has_input() const;
    // Bytes that the peer has not acknowledged.
    [[nodiscard]] std::size_t unacknowledged() const;
    // Sends what Nagle's algorithm is holding back.
    void push();
    [[nodiscard]] int take_error();

    void finish_sending();
    // To the peer this is a close: what it sends from now on is answered with a reset.
    void finish_both_ways();
    // The kernel still delivers what was sent, and then the end of the stream.
    void close_in_order();

  private:
    friend class TcpListener;
    TcpSocket(Fd fd, int family, std::uint32_t mark)
        : fd_(std::move(fd)), family_(family), mark_(mark) {}

    Fd fd_;
    int family_;
    std::uint32_t mark_;
    bool mptcp_ = false;
    circuit_options options_{};
};

// Serves the family of its address alone.
class TcpListener {
  public:
    struct Client {
        TcpSocket socket;
        Endpoint peer;
        Endpoint local;
    };

    // Holds the port, and refuses clients until it is told to listen.
    [[nodiscard]] static Result<TcpListener> bind(const Endpoint& local);

    [[nodiscard]] int fd() const { return fd_.get(); }
    void set_mark(std::uint32_t mark);
    // Stopping resets the clients in the backlog.
    [[nodiscard]] Result<> set_listening(bool listening);
    // Fails with EAGAIN when nobody is waiting.
    [[nodiscard]] Result<Client> accept();

  private:
    Fd fd_;
    bool listening_ = false;
};

// Where a datagram reached the host, and so where its answer has to leave from.
struct Doorway {
    Address address;    // unspecified for the kernel's choice
    int interface = 0;  // only for a link-local peer

    friend bool operator==(const Doorway&, const Doorway&) = default;
};

class UdpSocket {
  public:
    struct Received {
        circuit_datagram header;
        Doorway doorway;  // only on a socket from bind()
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
                                const Doorway& from);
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

template <typename Value>
bool set_option(const Fd& fd, int level, int name, const Value& value) {
    return setsockopt(fd.get(), level, name, &value, sizeof(value)) == 0;
}

}  // namespace circuit::proxy
