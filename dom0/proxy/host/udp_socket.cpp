// SPDX-License-Identifier: GPL-2.0-or-later
#include <bit>
#include <ctime>  // <linux/errqueue.h> needs timespec

#include "common/socket_address.hpp"
#include "proxy/base/limits.hpp"
#include "proxy/host/interface.hpp"
#include "proxy/host/udp_socket.hpp"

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

void apply(const cmsghdr* control, UdpSocket::Received& received) {
    circuit_datagram& header = received.header;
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
    if (control->cmsg_level == IPPROTO_IP && control->cmsg_type == IP_PKTINFO) {
        // For a broadcast this is the interface's own address, which an answer can come from.
        const in_addr local = value_of<in_pktinfo>(control).ipi_spec_dst;
        received.local.address = Address::from_v4(std::bit_cast<Address::V4Bytes>(local));
    }
    if (control->cmsg_level == IPPROTO_IPV6 && control->cmsg_type == IPV6_PKTINFO) {
        const auto info = value_of<in6_pktinfo>(control);
        received.local.address = Address(std::to_array(info.ipi6_addr.s6_addr));
        if (Endpoint::from_abi(header.peer).address.is_link_local() ||
            received.local.address.is_link_local()) {
            received.local.interface = static_cast<int>(info.ipi6_ifindex);
        }
    }
}

// The control messages of one datagram on its way out.
class Controls {
  public:
    template <typename Value>
    void add(int level, int type, const Value& value) {
        const cmsghdr head{CMSG_LEN(sizeof(value)), level, type};
        std::memcpy(&bytes_.at(size_), &head, sizeof(head));
        std::memcpy(&bytes_.at(size_ + CMSG_LEN(0)), &value, sizeof(value));
        size_ += CMSG_SPACE(sizeof(value));
    }

    void add_source(const LocalAddress& from) {
        if (from.address.is_v4()) {
            add(IPPROTO_IP, IP_PKTINFO,
                in_pktinfo{0, std::bit_cast<in_addr>(from.address.v4_bytes()), {}});
            return;
        }
        const Address source = from.address.is_multicast() ? Address() : from.address;
        add(IPPROTO_IPV6, IPV6_PKTINFO,
            in6_pktinfo{std::bit_cast<in6_addr>(source.bytes()),
                        static_cast<unsigned>(from.interface)});
    }

    void attach_to(msghdr& message) {
        message.msg_control = bytes_.data();
        message.msg_controllen = size_;
    }

  private:
    static constexpr std::size_t most =
        2 * CMSG_SPACE(sizeof(int)) + CMSG_SPACE(sizeof(in6_pktinfo));
    alignas(cmsghdr) std::array<std::uint8_t, most> bytes_{};
    std::size_t size_ = 0;
};

}  // namespace

Result<UdpSocket> UdpSocket::open() {
    auto result = open(AF_INET6);
    if (!result && result.error().code == EAFNOSUPPORT) return open(AF_INET);
    return result;
}

Result<UdpSocket> UdpSocket::bind(const Endpoint& local) {
    const bool v4 = local.address.is_v4();
    auto result = open(v4 ? AF_INET : AF_INET6);
    if (!result) return result;
    const Fd& fd = result->fd_;
    const bool ready = v4 ? set_option(fd, IPPROTO_IP, IP_PKTINFO, 1)
                          : set_option(fd, IPPROTO_IPV6, IPV6_V6ONLY, 1) &&
                                set_option(fd, IPPROTO_IPV6, IPV6_RECVPKTINFO, 1);
    const SocketAddress address = socket_address(local, result->family_);
    if (!ready || ::bind(fd.get(), &address.any, sizeof(address)) < 0)
        return failure("cannot bind");
    return result;
}

Result<UdpSocket> UdpSocket::open(int family) {
    UdpSocket result;
    result.family_ = family;
    result.fd_ = Fd(socket(family, SOCK_DGRAM | SOCK_NONBLOCK | SOCK_CLOEXEC, 0));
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
    if (const auto bound = bind_to_interface(fd); !bound) return error_of(bound);
    return result;
}

bool UdpSocket::set_mark(std::uint32_t mark) {
    return std::exchange(mark_, mark) == mark || set_option(fd_, SOL_SOCKET, SO_MARK, mark);
}

Result<> UdpSocket::send(const circuit_datagram& header, std::span<iovec> payload,
                         const LocalAddress& from) {
    const Endpoint peer = Endpoint::from_abi(header.peer);
    const bool v4 = peer.address.is_v4();
    if (!v4 && family_ == AF_INET) return failure("the host has no IPv6", ENETUNREACH);
    SocketAddress address = socket_address(peer, family_);

    Controls controls;
    const int level = v4 ? IPPROTO_IP : IPPROTO_IPV6;
    if (header.tos != 0) controls.add(level, v4 ? IP_TOS : IPV6_TCLASS, int{header.tos});
    if (header.ttl != 0) controls.add(level, v4 ? IP_TTL : IPV6_HOPLIMIT, int{header.ttl});
    if (from != LocalAddress()) controls.add_source(from);

    msghdr message{};
    message.msg_name = &address;
    message.msg_namelen = sizeof(address);
    message.msg_iov = payload.data();
    message.msg_iovlen = payload.size();
    controls.attach_to(message);
    // The first failure may be that of an earlier datagram, which the error queue also holds.
    if (sendmsg(fd(), &message, 0) < 0 && (errno == EAGAIN || sendmsg(fd(), &message, 0) < 0)) {
        return failure("cannot send");
    }
    return {};
}

Result<UdpSocket::Received> UdpSocket::peek() { return receive({}, MSG_PEEK); }

Result<UdpSocket::Received> UdpSocket::receive(std::span<std::uint8_t> payload) {
    return receive(payload, 0);
}

Result<UdpSocket::Received> UdpSocket::receive_error(std::span<std::uint8_t> payload) {
    return receive(payload, MSG_ERRQUEUE);
}

Result<UdpSocket::Received> UdpSocket::receive(std::span<std::uint8_t> payload, int flags) {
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

    Received received{};
    received.header.length = length;
    received.header.peer = endpoint_of(address.any).value_or(Endpoint()).to_abi();
    for (cmsghdr* next = CMSG_FIRSTHDR(&message); next != nullptr;
         next = CMSG_NXTHDR(&message, next)) {
        apply(next, received);
    }
    return received;
}

std::uint32_t UdpSocket::overflows() const {
    std::array<std::uint32_t, SK_MEMINFO_VARS> figures{};
    socklen_t size = sizeof(figures);
    getsockopt(fd(), SOL_SOCKET, SO_MEMINFO, figures.data(), &size);
    return figures[SK_MEMINFO_DROPS];
}

}  // namespace circuit::proxy
