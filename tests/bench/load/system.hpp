// SPDX-License-Identifier: GPL-2.0-or-later
// Sockets and time for lab-bench, where every failure ends the program.
#pragma once

#include <arpa/inet.h>
#include <netinet/in.h>

#include <algorithm>
#include <chrono>
#include <iostream>
#include <string>
#include <system_error>
#include <vector>

namespace bench {

using Clock = std::chrono::steady_clock;
using Seconds = std::chrono::duration<double>;

template <typename Result>
Result checked(Result result, const char* call) {
    if (result < 0) throw std::system_error(errno, std::generic_category(), call);
    return result;
}

struct Address {
    Address(const std::string& host, int port) {
        value.sin_family = AF_INET;
        value.sin_port = htons(port);
        value.sin_addr.s_addr = inet_addr(host.c_str());
    }
    [[nodiscard]] const sockaddr* get() const { return reinterpret_cast<const sockaddr*>(&value); }

    sockaddr_in value{};
    static constexpr socklen_t size = sizeof(value);
};

inline int new_socket(int type) { return checked(socket(AF_INET, type, 0), "socket"); }

inline int connected(int type, const Address& to) {
    const int socket = new_socket(type);
    // The default has no room for the largest answer in small datagrams.
    const int room = 2 << 20;
    if (type == SOCK_DGRAM) {
        checked(setsockopt(socket, SOL_SOCKET, SO_RCVBUFFORCE, &room, sizeof(room)), "setsockopt");
    }
    checked(connect(socket, to.get(), Address::size), "connect");
    return socket;
}

inline void say_ready() { std::cout << "ready" << std::endl; }

// Says "ready" once clients can come.
inline int serving(int type, int port) {
    const int socket = new_socket(type);
    const int reuse = type == SOCK_STREAM ? 1 : 0;
    checked(setsockopt(socket, SOL_SOCKET, SO_REUSEADDR, &reuse, sizeof(reuse)), "setsockopt");
    checked(bind(socket, Address("0.0.0.0", port).get(), Address::size), "bind");
    if (type == SOCK_STREAM) checked(listen(socket, SOMAXCONN), "listen");
    say_ready();
    return socket;
}

template <typename Action>
double microseconds_for(const Action& action) {
    const auto start = Clock::now();
    action();
    return std::chrono::duration<double, std::micro>(Clock::now() - start).count();
}

inline double median(std::vector<double> values) {
    std::sort(values.begin(), values.end());
    return values.at(values.size() / 2);
}

}  // namespace bench
