// SPDX-License-Identifier: GPL-2.0-or-later
// What other threads of a program do to a socket that is in use.
#include <netinet/tcp.h>
#include <poll.h>
#include <sys/epoll.h>
#include <sys/ioctl.h>
#include <unistd.h>

#include <array>
#include <fstream>

#include "round.hpp"

namespace race {
namespace {

void duplicate(int socket, Dice& dice) {
    close(checked(dup(socket), "dup"));
    // Seldom, since emulation makes it dear.
    if (dice.one_in(32) && checked(fork(), "fork") == 0) _exit(0);
}

void watch_briefly(int socket, Dice& dice) {
    pollfd wanted{socket, POLLIN | POLLOUT | POLLPRI, 0};
    checked(poll(&wanted, 1, 0), "poll");
    const int poller = checked(epoll_create1(0), "epoll_create1");
    epoll_event event{EPOLLIN | EPOLLOUT | (dice.one_in(2) ? EPOLLET : 0U), {}};
    checked(epoll_ctl(poller, EPOLL_CTL_ADD, socket, &event), "epoll_ctl");
    checked(epoll_wait(poller, &event, 1, 0), "epoll_wait");
    close(poller);
}

void inspect(int socket, Dice& dice) {
    tcp_info info{};
    socklen_t size = sizeof(info);
    checked(getsockopt(socket, IPPROTO_TCP, TCP_INFO, &info, &size), "TCP_INFO");
    int queued = 0;
    checked(ioctl(socket, dice.one_in(2) ? FIONREAD : TIOCOUTQ, &queued), "ioctl");
    if (dice.one_in(4)) std::ifstream("/proc/net/circuit/tcp").ignore(1 << 16);
}

void tune(int socket, Dice& dice) {
    const auto set = [socket](int level, int name, int value) {
        checked(setsockopt(socket, level, name, &value, sizeof(value)), "setsockopt");
    };
    set(IPPROTO_TCP, TCP_NODELAY, dice.one_in(2) ? 1 : 0);
    set(SOL_SOCKET, SO_KEEPALIVE, dice.one_in(2) ? 1 : 0);
    if (dice.one_in(4)) set(SOL_SOCKET, SO_SNDBUF, 8192 << dice.below(7));
}

}  // namespace

void meddle(int socket, Dice& dice) {
    constexpr std::array deeds{duplicate, watch_briefly, inspect, tune};
    deeds.at(dice.below(deeds.size()))(socket, dice);
}

}  // namespace race
