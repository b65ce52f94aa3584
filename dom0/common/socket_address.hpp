// SPDX-License-Identifier: GPL-2.0-or-later
// Between an Endpoint and the socket interface's addresses.
#pragma once

#include <netinet/in.h>
#include <sys/socket.h>

#include <cstring>
#include <optional>

#include "common/endpoint.hpp"

namespace circuit {

union SocketAddress {
    sockaddr_in6 v6;
    sockaddr_in v4;
    sockaddr any;
};

// An IPv4 endpoint suits either family, and an IPv6 one only AF_INET6.
[[nodiscard]] inline SocketAddress socket_address(const Endpoint& endpoint, int family) {
    SocketAddress address{};
    if (family == AF_INET) {
        address.v4.sin_family = AF_INET;
        address.v4.sin_port = htons(endpoint.port);
        std::memcpy(&address.v4.sin_addr, endpoint.address.v4_bytes().data(), sizeof(in_addr));
    } else {
        address.v6.sin6_family = AF_INET6;
        address.v6.sin6_port = htons(endpoint.port);
        std::memcpy(&address.v6.sin6_addr, endpoint.address.bytes().data(), sizeof(in6_addr));
    }
    return address;
}

// `address` is the start of a structure of its family.
[[nodiscard]] inline std::optional<Endpoint> endpoint_of(const sockaddr& address) {
    SocketAddress copy{};
    if (address.sa_family == AF_INET) {
        std::memcpy(&copy, &address, sizeof(copy.v4));
        Address::V4Bytes bytes;
        std::memcpy(bytes.data(), &copy.v4.sin_addr, bytes.size());
        return Endpoint{Address::from_v4(bytes), ntohs(copy.v4.sin_port)};
    }
    if (address.sa_family != AF_INET6) return std::nullopt;
    std::memcpy(&copy, &address, sizeof(copy.v6));
    return Endpoint{Address(std::to_array(copy.v6.sin6_addr.s6_addr)), ntohs(copy.v6.sin6_port)};
}

}  // namespace circuit
