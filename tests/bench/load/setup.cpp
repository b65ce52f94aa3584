// SPDX-License-Identifier: GPL-2.0-or-later
#include "setup.hpp"

#include <sys/epoll.h>
#include <sys/resource.h>
#include <unistd.h>

namespace bench {
namespace {

void allow_many_descriptors() {
    const rlimit many{1 << 16, 1 << 16};
    checked(setrlimit(RLIMIT_NOFILE, &many), "setrlimit");
}

void send_number(int socket, int number) {
    checked(send(socket, &number, sizeof(number), 0), "send");
}

void expect_number(int socket, int expected) {
    int number = ~expected;
    checked(recv(socket, &number, sizeof(number), MSG_WAITALL), "recv");
    if (number != expected) throw std::runtime_error("a connection echoed something else");
}

// The echo keeps one connection's work from overlapping with the next one's.
double time_connect(int socket, const Address& server) {
    const double time =
        microseconds_for([&] { checked(connect(socket, server.get(), Address::size), "connect"); });
    send_number(socket, socket);
    expect_number(socket, socket);
    return time;
}

}  // namespace

void echo_all(int port) {
    allow_many_descriptors();
    const int poller = checked(epoll_create1(0), "epoll_create1");
    const auto watch = [&](int socket) {
        epoll_event event{EPOLLIN, {.fd = socket}};
        checked(epoll_ctl(poller, EPOLL_CTL_ADD, socket, &event), "epoll_ctl");
    };
    const int listener = serving(SOCK_STREAM, port);
    watch(listener);
    for (std::vector<char> buffer(4096);;) {
        epoll_event event{};
        if (epoll_wait(poller, &event, 1, -1) != 1) continue;
        const int socket = event.data.fd;
        if (socket == listener) {
            watch(checked(accept(listener, nullptr, nullptr), "accept"));
        } else if (const auto count = recv(socket, buffer.data(), buffer.size(), 0); count > 0) {
            send(socket, buffer.data(), count, MSG_NOSIGNAL);
        } else {
            close(socket);
        }
    }
}

void time_connects(const Address& server, int count) {
    std::vector<double> times(count);
    for (double& time : times) {
        const int socket = new_socket(SOCK_STREAM);
        time = time_connect(socket, server);
        close(socket);
        usleep(10'000);  // Nor the close.
    }
    std::cout << median(times) << '\n';
}

void time_binds(const Address& local, int count) {
    std::vector<double> times(count);
    for (double& time : times) {
        const int socket = new_socket(SOCK_DGRAM);
        time = microseconds_for([&] { checked(bind(socket, local.get(), Address::size), "bind"); });
        close(socket);
    }
    std::cout << median(times) << '\n';
}

void hold_connections(const Address& server) {
    allow_many_descriptors();
    std::vector<int> sockets;
    for (std::size_t count = 0; std::cin >> count;) {
        std::vector<double> times(count);
        for (double& time : times) {
            time = time_connect(sockets.emplace_back(new_socket(SOCK_STREAM)), server);
        }
        for (const int socket : sockets) send_number(socket, socket);
        for (const int socket : sockets) expect_number(socket, socket);
        std::cout << median(times) << std::endl;
    }
}

}  // namespace bench
