// SPDX-License-Identifier: GPL-2.0-or-later
#include <ctime>  // <linux/errqueue.h> needs timespec

#include "common/socket_address.hpp"
#include "proxy/host_socket.hpp"
#include "proxy/limits.hpp"

#include <linux/errqueue.h>
#include <linux/sock_diag.h>

namespace circuit::proxy {
namespace {

template <typename Value>
Value value_of(const cmsghdr* control) {
    Value value{};
    std::memcpy(&value, CMSG_DATA(control),
                std::min<std::size_t>(sizeof(value), control->cmsg_len - CMSG_LEN(0)));
    return value;
}

void apply(const cmsghdr* control, circuit_datagram& header) {
    const auto is = [&](int v4_type, int v6_type) {
        return (control->cmsg_level == IPPROTO_IP && control->cmsg_type == v4_type) ||
               (control->cmsg_level == IPPROTO_IPV6 && control->cmsg_type == v6_type);
    };
    // IP_TOS is one byte and the rest are ints, which read the same on a little-endian machine.
    if (is(IP_TOS, IPV6_TCLASS)) header.tos = value_of<int>(control);
    if (is(IP_TTL, IPV6_HOPLIMIT)) header.ttl = value_of<int>(control);
    if (is(IP_RECVERR, IPV6_RECVERR)) {
        const auto error = value_of<sock_extended_err>(control);
        header.kind = CIRCUIT_DATAGRAM_ERROR;
        header.error = error.ee_origin == SO_EE_ORIGIN_LOCAL ? 0 : error.ee_errno;
        header.mtu = error.ee_errno == EMSGSIZE ? error.ee_info : 0;
    }
}

}  // namespace

Result<UdpSocket> UdpSocket::open() {
    UdpSocket result;
    for (const int family : {AF_INET6, AF_INET}) {
        result.family_ = family;
        result.fd_ = Fd(socket(family, SOCK_DGRAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0));
        if (result.fd_ || errno != EAFNOSUPPORT) break;
    }
    const Fd& fd = result.fd_;
    bool ready = static_cast<bool>(fd);
    for (const int name : {IP_RECVERR, IP_RECVTOS, IP_RECVTTL}) {
        ready = ready && set_option(fd, IPPROTO_IP, name, 1);
    }
    if (result.family_ == AF_INET6) {
        ready = ready && set_option(fd, IPPROTO_IPV6, IPV6_V6ONLY, 0);
        for (const int name : {IPV6_RECVERR, IPV6_RECVTCLASS, IPV6_RECVHOPLIMIT}) {
            ready = ready && set_option(fd, IPPROTO_IPV6, name, 1);
        }
    }
    // Without privilege we get what net.core.rmem_max allows.
    ready = ready && (set_option(fd, SOL_SOCKET, SO_RCVBUFFORCE, limits::udp_receive_buffer) ||
                      set_option(fd, SOL_SOCKET, SO_RCVBUF, limits::udp_receive_buffer));
    if (!ready) return failure("cannot make a UDP socket");
    return result;
}

Result<> UdpSocket::send(const circuit_datagram& header, std::span<iovec> payload) {
    const Endpoint peer = Endpoint::from_abi(header.peer);
    const bool v4 = peer.address.is_v4();
    if (!v4 && family_ == AF_INET) return failure("the host has no IPv6", ENETUNREACH);
    SocketAddress address = socket_address(peer, family_);

    struct Control {
        // The layout of a cmsghdr with its data, which C++ cannot nest.
        std::size_t length;
        int level, type, value;
    };
    static_assert(sizeof(Control) == CMSG_SPACE(sizeof(int)));
    static_assert(offsetof(Control, value) == CMSG_LEN(0));
    std::array<Control, 2> controls{};
    std::size_t count = 0;
    const auto add = [&](int v4_type, int v6_type, int value) {
        if (value == 0) return;
        controls[count++] = {CMSG_LEN(sizeof(int)), v4 ? IPPROTO_IP : IPPROTO_IPV6,
                             v4 ? v4_type : v6_type, value};
    };
    add(IP_TOS, IPV6_TCLASS, header.tos);
    add(IP_TTL, IPV6_HOPLIMIT, header.ttl);

    msghdr message{};
    message.msg_name = &address;
    message.msg_namelen = sizeof(address);
    message.msg_iov = payload.data();
    message.msg_iovlen = payload.size();
    message.msg_control = controls.data();
    message.msg_controllen = count * sizeof(Control);
    // The first failure may be that of an earlier datagram, which the error queue also holds.
    if (sendmsg(fd(), &message, 0) < 0 && (errno == EAGAIN || sendmsg(fd(), &message, 0) < 0)) {
        return failure("cannot send");
    }
    return {};
}

Result<circuit_datagram> UdpSocket::receive(std::span<std::uint8_t> payload) {
    return receive(payload, 0);
}

Result<circuit_datagram> UdpSocket::receive_error(std::span<std::uint8_t> payload) {
    return receive(payload, MSG_ERRQUEUE);
}

Result<circuit_datagram> UdpSocket::receive(std::span<std::uint8_t> payload, int flags) {
    SocketAddress address{};
    iovec part{payload.data(), payload.size()};
    alignas(cmsghdr) std::array<std::uint8_t, 256> controls;
    msghdr message{};
    message.msg_name = &address;
    message.msg_namelen = sizeof(address);
    message.msg_iov = &part;
    message.msg_iovlen = 1;
    message.msg_control = controls.data();
    message.msg_controllen = controls.size();
    const ssize_t length = recvmsg(fd(), &message, flags);
    if (length < 0) return failure("cannot receive");

    circuit_datagram header{};
    header.length = length;
    header.peer = endpoint_of(address.any).value_or(Endpoint()).to_abi();
    for (cmsghdr* next = CMSG_FIRSTHDR(&message); next != nullptr;
         next = CMSG_NXTHDR(&message, next)) {
        apply(next, header);
    }
    return header;
}

std::uint32_t UdpSocket::overflows() const {
    std::array<std::uint32_t, SK_MEMINFO_VARS> figures{};
    socklen_t size = sizeof(figures);
    getsockopt(fd(), SOL_SOCKET, SO_MEMINFO, figures.data(), &size);
    return figures[SK_MEMINFO_DROPS];
}

}  // namespace circuit::proxy
