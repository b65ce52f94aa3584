// SPDX-License-Identifier: GPL-2.0-or-later
#include <netinet/tcp.h>

#include "common/socket_address.hpp"
#include "proxy/host_socket.hpp"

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

}  // namespace

Result<TcpSocket> TcpSocket::connect(const Endpoint& to, const circuit_options& untrusted_options) {
    TcpSocket result;
    result.family_ = to.address.is_v4() ? AF_INET : AF_INET6;
    result.fd_ = Fd(socket(result.family_, SOCK_STREAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0));
    if (!result.fd_ || !set_option(result.fd_, SOL_SOCKET, SO_LINGER, linger{1, 0}) ||
        !set_option(result.fd_, SOL_SOCKET, SO_OOBINLINE, 1)) {
        return failure("cannot make a TCP socket");
    }
    result.set_options(untrusted_options);
    const SocketAddress address = socket_address(to, result.family_);
    if (::connect(result.fd(), &address.any, sizeof(address)) < 0 && errno != EINPROGRESS) {
        return failure("cannot connect");
    }
    return result;
}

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
    const ssize_t count = sendmsg(fd(), &message, MSG_NOSIGNAL | (urgent ? MSG_OOB : 0));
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

void TcpSocket::close_in_order() {
    set_option(fd_, SOL_SOCKET, SO_LINGER, linger{0, 0});
    fd_.reset();
}

}  // namespace circuit::proxy
