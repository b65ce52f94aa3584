// SPDX-License-Identifier: GPL-2.0-or-later
// The servers that every client of lab-crowd calls.
#include <netinet/tcp.h>

#include <optional>

#include "load.hpp"

namespace crowd {
namespace {

class StreamServer final : public Load {
  public:
    explicit StreamServer(const Options& options) {
        counts_resets = false;
        const Endpoint local = options.endpoint();
        listener_ = open(local, SOCK_STREAM, 0);
        set_option(listener_, SOL_SOCKET, SO_REUSEADDR, 1);
        if (const int bytes = options.number("buffers"); bytes != 0) {
            for (const int name : {SO_SNDBUF, SO_RCVBUF})
                set_option(listener_, SOL_SOCKET, name, bytes);
        }
        checked(bind(listener_, local.get(), local.size()), "bind");
        checked(listen(listener_, options.number("backlog")), "listen");
        watch(listener_, EPOLLIN);
    }

    void resume() override {
        for (auto& [socket, client] : clients_) {
            if (client.wish == Wish::ignore) client.wish = Wish::take;
            watch(socket, client.interest());
        }
    }

  private:
    struct Client {
        [[nodiscard]] std::uint64_t owed() const {
            return wish == Wish::give ? piece : wish == Wish::echo ? taken - given : 0;
        }
        // An echo needs no buffer, but pushes back as if it had one.
        [[nodiscard]] std::uint32_t interest() const {
            const bool reads = wish != Wish::ignore && !ended && owed() < 4 * piece;
            return (reads ? EPOLLIN : 0U) | (owed() > 0 ? EPOLLOUT : 0U);
        }

        std::optional<Wish> wish;
        std::uint64_t taken = 0, given = 0;
        bool ended = false;
    };

    void handle(int socket, std::uint32_t events) override {
        if (socket == listener_) return accept_all();
        Client& client = clients_.at(socket);
        if ((events & (EPOLLERR | EPOLLHUP)) == 0 && serve(socket, client, events)) {
            return watch(socket, client.interest());
        }
        clients_.erase(socket);
        shut(socket);
    }

    void accept_all() {
        for (int socket = 0; (socket = accept4(listener_, nullptr, nullptr, SOCK_NONBLOCK)) >= 0;) {
            set_option(socket, IPPROTO_TCP, TCP_NODELAY, 1);
            adopt(socket, EPOLLIN);
            clients_[socket] = {};
            ++tally.done;
        }
    }

    bool serve(int socket, Client& client, std::uint32_t events) {
        if (!client.wish) {
            Wish wish{};
            const ssize_t count = recv(socket, &wish, 1, 0);
            if (count != 1) return count < 0 && errno == EAGAIN;
            client.wish = wish;
        }
        if ((events & client.interest() & EPOLLIN) != 0 && !take(socket, client.taken)) {
            if (client.wish != Wish::echo) return false;
            client.ended = true;
        }
        if (client.owed() > 0 && !give(socket, client.given, client.owed())) return false;
        return client.owed() > 0 || !client.ended;
    }

    int listener_;
    std::map<int, Client> clients_;
};

class DatagramServer final : public Load {
  public:
    explicit DatagramServer(const Options& options) {
        const int ports = options.number("ports", 1);
        for (int offset = 0; offset < ports; ++offset) {
            const Endpoint local = options.endpoint().plus(offset);
            const int socket = open(local, SOCK_DGRAM, EPOLLIN);
            // Or a burst would be lost here, whatever had carried it. This needs root.
            const int room = 4 << 20;
            setsockopt(socket, SOL_SOCKET, SO_RCVBUFFORCE, &room, sizeof(room));
            checked(bind(socket, local.get(), local.size()), "bind");
        }
    }

  private:
    void handle(int socket, std::uint32_t) override {
        sockaddr_in6 room{};
        auto* client = reinterpret_cast<sockaddr*>(&room);
        socklen_t size = sizeof(room);
        const ssize_t count = recvfrom(socket, buffer.data(), buffer.size(), 0, client, &size);
        if (count < 0) return;
        tally.bytes += count;
        if (sendto(socket, buffer.data(), count, 0, client, size) < 0) return tally.refuse(errno);
        ++tally.done;
    }
};

}  // namespace

std::unique_ptr<Load> stream_server(const Options& options) {
    return std::make_unique<StreamServer>(options);
}

std::unique_ptr<Load> datagram_server(const Options& options) {
    return std::make_unique<DatagramServer>(options);
}

}  // namespace crowd
