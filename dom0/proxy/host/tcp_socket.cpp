// SPDX-License-Identifier: GPL-2.0-or-later
#include <netinet/tcp.h>
#include <sys/ioctl.h>

#include "common/socket_address.hpp"
#include "common/transport.hpp"
#include "proxy/base/limits.hpp"
#include "proxy/host/interface.hpp"
#include "proxy/host/tcp_socket.hpp"

namespace circuit::proxy {
namespace {

msghdr message_of(std::span<iovec> parts) {
    msghdr message{};
    message.msg_iov = parts.data();
    message.msg_iovlen = parts.size();
    return message;
}

// Linux cannot be told to go back to its default for keep-alive, but a new socket shows it.
int host_default(int tcp_option) {
    const Fd fresh(socket(AF_INET, SOCK_STREAM | SOCK_CLOEXEC, 0));
    int value = 0;
    socklen_t size = sizeof(value);
    getsockopt(fresh.get(), IPPROTO_TCP, tcp_option, &value, &size);
    return value;
}

Result<Fd> make_socket(int family, int protocol) {
    Fd fd(socket(family, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, protocol));
    // MPTCP has no urgent data.
    if (!fd || !set_option(fd, SOL_SOCKET, SO_LINGER, linger{1, 0}) ||
        (protocol == IPPROTO_TCP && !set_option(fd, SOL_SOCKET, SO_OOBINLINE, 1))) {
        return failure("cannot make a TCP socket");
    }
    if (const auto bound = bind_to_interface(fd); !bound) return error_of(bound);
    return fd;
}

}  // namespace

Result<TcpSocket> TcpSocket::open(bool v4, bool mptcp) {
    // Further subflows could leave by other interfaces.
    if (mptcp && has_interface()) return open(v4, false);
    const int family = v4 ? AF_INET : AF_INET6;
    auto socket = make_socket(family, mptcp ? IPPROTO_MPTCP : IPPROTO_TCP);
    if (!socket && mptcp) return open(v4, false);
    if (!socket) return error_of(socket);
    TcpSocket result(std::move(*socket), family, 0);
    result.mptcp_ = mptcp;
    return result;
}

// MPTCP ends its stream in order whatever SO_LINGER says, unless it is disconnected first.
TcpSocket::~TcpSocket() {
    if (!mptcp_ || !fd_) return;
    const sockaddr nowhere{AF_UNSPEC, {}};
    static_cast<void>(::connect(fd(), &nowhere, sizeof(nowhere)));
}

Result<> TcpSocket::connect(const Endpoint& to) {
    const SocketAddress address = socket_address(to, family_);
    if (::connect(fd(), &address.any, sizeof(address)) < 0 && errno != EINPROGRESS) {
        return failure("cannot connect");
    }
    return {};
}

bool TcpSocket::set_mark(std::uint32_t mark) {
    return std::exchange(mark_, mark) == mark || set_option(fd_, SOL_SOCKET, SO_MARK, mark);
}

bool TcpSocket::set_congestion(std::string_view name) { return circuit::set_congestion(fd_, name); }

void TcpSocket::set_options(const circuit_options& untrusted_options) {
    const circuit_options& next = untrusted_options;
    const circuit_options last = std::exchange(options_, next);
    const auto set_flag = [&](int flag, int level, int name) {
        if (((last.flags ^ next.flags) & flag) == 0) return;
        set_option(fd_, level, name, (next.flags & flag) != 0 ? 1 : 0);
    };
    const auto set_keepalive = [&](int before, int value, int name) {
        if (value == before) return;
        set_option(fd_, IPPROTO_TCP, name, value != 0 ? value : host_default(name));
    };
    set_keepalive(last.keepalive_count, next.keepalive_count, TCP_KEEPCNT);
    set_keepalive(last.keepalive_idle_s, next.keepalive_idle_s, TCP_KEEPIDLE);
    set_keepalive(last.keepalive_interval_s, next.keepalive_interval_s, TCP_KEEPINTVL);
    set_flag(CIRCUIT_OPTION_KEEPALIVE, SOL_SOCKET, SO_KEEPALIVE);
    set_flag(CIRCUIT_OPTION_NODELAY, IPPROTO_TCP, TCP_NODELAY);

    const bool v4 = family_ == AF_INET;
    const int level = v4 ? IPPROTO_IP : IPPROTO_IPV6;
    if (next.tos != last.tos) set_option(fd_, level, v4 ? IP_TOS : IPV6_TCLASS, int{next.tos});
    if (next.ttl != last.ttl) {
        set_option(fd_, level, v4 ? IP_TTL : IPV6_UNICAST_HOPS, next.ttl != 0 ? next.ttl : -1);
    }
    if (next.user_timeout_ms != last.user_timeout_ms) {
        set_option(fd_, IPPROTO_TCP, TCP_USER_TIMEOUT, next.user_timeout_ms);
    }
}

Result<std::size_t> TcpSocket::send(std::span<iovec> parts, bool urgent) {
    const msghdr message = message_of(parts);
    const ssize_t count = sendmsg(fd(), &message, MSG_NOSIGNAL | (urgent && !mptcp_ ? MSG_OOB : 0));
    if (count < 0) return failure("cannot send");
    return count;
}

Result<std::size_t> TcpSocket::receive(std::span<iovec> parts) {
    msghdr message = message_of(parts);
    const ssize_t count = recvmsg(fd(), &message, 0);
    if (count < 0) return failure("cannot receive");
    return count;
}

bool TcpSocket::at_urgent_byte() const { return sockatmark(fd()) == 1; }

bool TcpSocket::has_input() const {
    int bytes = 0;
    return ioctl(fd(), FIONREAD, &bytes) == 0 && bytes > 0;
}

std::size_t TcpSocket::unacknowledged() const {
    int bytes = 0;
    return ioctl(fd(), TIOCOUTQ, &bytes) == 0 ? bytes : 0;
}

void TcpSocket::push() {
    if ((options_.flags & CIRCUIT_OPTION_NODELAY) != 0) return;
    set_option(fd_, IPPROTO_TCP, TCP_NODELAY, 1);
    set_option(fd_, IPPROTO_TCP, TCP_NODELAY, 0);
}

int TcpSocket::take_error() {
    int error = 0;
    socklen_t size = sizeof(error);
    return getsockopt(fd(), SOL_SOCKET, SO_ERROR, &error, &size) == 0 ? error : errno;
}

// This fails only if the connection has, and the socket reports that by itself.
void TcpSocket::finish_sending() { shutdown(fd(), SHUT_WR); }

void TcpSocket::finish_both_ways() { shutdown(fd(), SHUT_RDWR); }

void TcpSocket::close_in_order() {
    set_option(fd_, SOL_SOCKET, SO_LINGER, linger{0, 0});
    fd_.reset();
}

Result<TcpListener> TcpListener::bind(const Endpoint& local) {
    const int family = local.address.is_v4() ? AF_INET : AF_INET6;
    // Clients inherit its options, so even one in the backlog is reset if the proxy dies.
    auto socket = make_socket(family, IPPROTO_TCP);
    if (!socket) return error_of(socket);
    const SocketAddress address = socket_address(local, family);
    // Connections that are still closing must not keep the port from its next holder.
    if (!set_option(*socket, SOL_SOCKET, SO_REUSEADDR, 1) ||
        (family == AF_INET6 && !set_option(*socket, IPPROTO_IPV6, IPV6_V6ONLY, 1)) ||
        ::bind(socket->get(), &address.any, sizeof(address)) < 0) {
        return failure("cannot bind");
    }
    TcpListener result;
    result.fd_ = std::move(*socket);
    return result;
}

void TcpListener::set_mark(std::uint32_t mark) { set_option(fd_, SOL_SOCKET, SO_MARK, mark); }

Result<> TcpListener::set_listening(bool listening) {
    if (listening == listening_) return {};
    if ((listening ? listen(fd(), limits::listen_backlog) : shutdown(fd(), SHUT_RD)) < 0) {
        return failure("cannot listen");
    }
    listening_ = listening;
    return {};
}

Result<TcpListener::Client> TcpListener::accept() {
    if (!listening_) return failure("the port is only reserved", EAGAIN);
    SocketAddress peer{};
    SocketAddress local{};
    socklen_t size = sizeof(peer);
    Fd client(accept4(fd(), &peer.any, &size, SOCK_NONBLOCK | SOCK_CLOEXEC));
    if (!client || getsockname(client.get(), &local.any, &size) < 0)
        return failure("cannot accept");
    // It has the mark that the listener had when its SYN came.
    std::uint32_t mark = 0;
    size = sizeof(mark);
    getsockopt(client.get(), SOL_SOCKET, SO_MARK, &mark, &size);
    return Client{TcpSocket(std::move(client), local.any.sa_family, mark),
                  endpoint_of(peer.any).value_or(Endpoint()),
                  endpoint_of(local.any).value_or(Endpoint())};
}

}  // namespace circuit::proxy
