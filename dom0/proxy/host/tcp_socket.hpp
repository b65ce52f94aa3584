// SPDX-License-Identifier: GPL-2.0-or-later
// The proxy's own TCP sockets. All of them are non-blocking.
#pragma once

#include <sys/socket.h>
#include <sys/uio.h>

#include <span>

#include "common/endpoint.hpp"
#include "common/proxy_protocol.hpp"
#include "common/result.hpp"
#include "proxy/host/socket_option.hpp"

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

}  // namespace circuit::proxy
