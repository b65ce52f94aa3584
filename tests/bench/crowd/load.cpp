// SPDX-License-Identifier: GPL-2.0-or-later
#include "load.hpp"

#include <netinet/tcp.h>
#include <unistd.h>

#include <array>
#include <cmath>

namespace crowd {

void set_option(int socket, int level, int name, int value) {
    checked(setsockopt(socket, level, name, &value, sizeof(value)), "setsockopt");
}

int pending_error(int socket) {
    int error = 0;
    socklen_t size = sizeof(error);
    checked(getsockopt(socket, SOL_SOCKET, SO_ERROR, &error, &size), "getsockopt");
    return error;
}

Load::Load() : poller_(checked(epoll_create1(0), "epoll_create1")) {}

Load::~Load() {
    close(poller_);
    for (const auto& [socket, events] : watched_) close(socket);
}

bool Load::turn(Moment until) {
    const Seconds patience = std::min(until, tick()) - Clock::now();
    const int milliseconds = int(std::ceil(std::clamp(patience.count(), 0.0, 1.0) * 1000));
    std::array<epoll_event, 64> events;
    const int count = epoll_wait(poller_, events.data(), events.size(), milliseconds);
    bool input = false;
    for (int at = 0; at < count; ++at) {
        const int socket = events[at].data.fd;
        input |= socket == STDIN_FILENO;
        if (watched_.contains(socket)) handle(socket, events[at].events);
    }
    return input;
}

void Load::run_until_input() {
    epoll_event event{EPOLLIN, {.fd = STDIN_FILENO}};
    checked(epoll_ctl(poller_, EPOLL_CTL_ADD, STDIN_FILENO, &event), "standard input");
    for (bool input = false; !input;) input = turn(Moment::max());
    checked(epoll_ctl(poller_, EPOLL_CTL_DEL, STDIN_FILENO, nullptr), "standard input");
}

void Load::run_until_settled(Seconds most) {
    for (const Moment end = Clock::now() + most; !settled() && Clock::now() < end;) turn(end);
}

void Load::run_for(Seconds time) {
    for (const Moment end = Clock::now() + time; Clock::now() < end;) turn(end);
    winding_down = true;
    while (awaits_answers()) turn(Moment::max());
}

Tally Load::take_tally() {
    tally.seconds = Seconds(Clock::now() - tally.began).count();
    tally.settled = settled();
    tally.open = watched_.size();
    return std::exchange(tally, {});
}

int Load::open(const Endpoint& like, int type, std::uint32_t events) {
    const int made = checked(socket(like.family(), type | SOCK_NONBLOCK, 0), "socket");
    adopt(made, events);
    return made;
}

void Load::adopt(int socket, std::uint32_t events) {
    epoll_event event{events, {.fd = socket}};
    checked(epoll_ctl(poller_, EPOLL_CTL_ADD, socket, &event), "epoll_ctl");
    watched_[socket] = events;
}

void Load::watch(int socket, std::uint32_t events) {
    if (std::exchange(watched_.at(socket), events) == events) return;
    epoll_event event{events, {.fd = socket}};
    checked(epoll_ctl(poller_, EPOLL_CTL_MOD, socket, &event), "epoll_ctl");
}

void Load::shut(int socket) {
    watched_.erase(socket);
    close(socket);
}

int Load::dial(const Endpoint& server, int receive_buffer) {
    const int socket = open(server, SOCK_STREAM, EPOLLOUT);
    set_option(socket, IPPROTO_TCP, TCP_NODELAY, 1);
    if (receive_buffer != 0) set_option(socket, SOL_SOCKET, SO_RCVBUF, receive_buffer);
    if (connect(socket, server.get(), server.size()) == 0 || errno == EINPROGRESS) return socket;
    tally.refuse(errno);
    shut(socket);
    return -1;
}

bool Load::survives(ssize_t result) {
    if (result > 0 || (result < 0 && errno == EAGAIN)) return true;
    if (counts_resets) tally.reset(result == 0 ? 0 : errno);
    return false;
}

bool Load::take(int socket, std::uint64_t& position) {
    const ssize_t count = recv(socket, buffer.data(), buffer.size(), 0);
    if (count <= 0) return survives(count);
    if (!is_pattern(buffer.data(), count, position)) {
        ++tally.damaged;
        return false;
    }
    position += count;
    tally.bytes += count;
    return true;
}

bool Load::give(int socket, std::uint64_t& position, std::uint64_t most) {
    const ssize_t count = send(socket, pattern_at(position), std::min(most, piece), MSG_NOSIGNAL);
    if (count > 0) position += count;
    return survives(count);
}

}  // namespace crowd
