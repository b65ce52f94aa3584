// SPDX-License-Identifier: GPL-2.0-or-later
// UDP queries, each of which begins with its number and is to be echoed.
#include <ctime>
// It needs the header above.
#include <linux/errqueue.h>

#include <array>

#include "clients.hpp"

namespace crowd {
namespace {

class Askers final : public Clients {
  public:
    explicit Askers(const Options& options)
        : Clients(options),
          size_(std::min<std::size_t>(options.number("size", number_size), piece)),
          sockets_(options.number("sockets"), -1) {}

  private:
    static constexpr std::size_t number_size = sizeof(Client::number);

    int new_socket() {
        const int socket = open(server, SOCK_DGRAM, EPOLLIN);
        const bool four = server.family() == AF_INET;
        set_option(socket, four ? SOL_IP : SOL_IPV6, four ? IP_RECVERR : IPV6_RECVERR, 1);
        return socket;
    }

    // The sockets take turns, and move on to the next port together.
    void begin(Client& client) override {
        const long count = std::max<long>(std::ssize(sockets_), 1);
        if (sockets_.empty()) {
            client.socket = new_socket();
        } else {
            int& socket = sockets_[client.number % count];
            if (socket < 0) socket = new_socket();
            client.socket = socket;
        }
        std::memcpy(buffer.data(), pattern_at(client.number), size_);
        std::memcpy(buffer.data(), &client.number, number_size);
        const Endpoint peer = server.plus(client.number / count % ports);
        const auto sent = [&] {
            return sendto(client.socket, buffer.data(), size_, 0, peer.get(), peer.size()) >= 0;
        };
        if (sent()) return;
        // The error may be that of an earlier query, which the error queue will tell of.
        if (sent()) return;
        tally.refuse(errno);
        fail(client);
    }

    // Whose query is in the buffer, if anyone still waits for it.
    Client* asker(int socket, ssize_t length) {
        long number = -1;
        if (length >= ssize_t{number_size}) std::memcpy(&number, buffer.data(), number_size);
        const auto found = std::ranges::find_if(clients, [&](const Client& client) {
            return client.busy && client.socket == socket && client.number == number;
        });
        return found == clients.end() ? nullptr : &*found;
    }

    void handle(int socket, std::uint32_t events) override {
        if ((events & EPOLLERR) != 0) return hear_error(socket);
        const ssize_t length = recv(socket, buffer.data(), buffer.size(), 0);
        Client* client = asker(socket, length);
        if (client == nullptr) return;
        if (std::size_t(length) == size_ &&
            is_pattern(&buffer[number_size], size_ - number_size, client->number + number_size)) {
            tally.bytes += length;
            return succeed(*client);
        }
        ++tally.damaged;
        fail(*client);
    }

    void hear_error(int socket) {
        alignas(cmsghdr) std::array<char, 256> control{};
        iovec room{buffer.data(), buffer.size()};
        msghdr message{nullptr, 0, &room, 1, control.data(), control.size(), 0};
        const ssize_t length = recvmsg(socket, &message, MSG_ERRQUEUE);
        if (length < 0) {
            if (const int error = pending_error(socket)) tally.refuse(error);
            return;
        }
        sock_extended_err error{};
        std::memcpy(&error, control.data() + CMSG_LEN(0), sizeof(error));
        tally.refuse(int(error.ee_errno));
        if (Client* client = asker(socket, length)) fail(*client);
    }

    void tidy(Client& client, bool) override {
        if (sockets_.empty()) shut(client.socket);
    }

    std::size_t size_;
    std::vector<int> sockets_;  // With none, each query has its own.
};

}  // namespace

std::unique_ptr<Load> askers(const Options& options) { return std::make_unique<Askers>(options); }

}  // namespace crowd
