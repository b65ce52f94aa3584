// SPDX-License-Identifier: GPL-2.0-or-later
// Connects, with or without an echo, and round trips on connections that are kept.
#include "clients.hpp"

namespace crowd {
namespace {

class Callers final : public Clients {
  public:
    explicit Callers(const Options& options)
        : Clients(options), size_(options.number("size")), keep_(options.number("keep") != 0) {
        if (size_ > 4096) throw std::invalid_argument("size is more than one send surely takes");
        if (keep_ && size_ == 0) throw std::invalid_argument("keep needs a size");
    }

  private:
    struct Call {
        Client* client = nullptr;
        bool connected = false;
        std::uint64_t taken = 0, given = 0;
    };

    void begin(Client& client) override {
        if (client.socket >= 0) return request(calls_.at(client.socket));
        client.socket = dial(server.plus(client.number % ports));
        if (client.socket < 0) return fail(client);
        calls_[client.socket] = {&client};
    }

    void request(Call& call) {
        std::string message(call.given == 0 ? 1 : 0, char(Wish::echo));
        message.append(pattern_at(call.given), size_);
        call.given += size_;
        if (send(call.client->socket, message.data(), message.size(), MSG_NOSIGNAL) >= 0) return;
        tally.reset(errno);
        fail(*call.client);
    }

    void handle(int socket, std::uint32_t) override {
        Call& call = calls_.at(socket);
        Client& client = *call.client;
        if (std::exchange(call.connected, true)) {
            if (!take(socket, call.taken)) return fail(client);
            if (client.busy && call.taken == call.given) succeed(client);
        } else if (const int error = pending_error(socket)) {
            tally.refuse(error);
            fail(client);
        } else if (size_ == 0) {
            succeed(client);
        } else {
            watch(socket, EPOLLIN);
            request(call);
        }
    }

    void tidy(Client& client, bool succeeded) override {
        if (client.socket < 0 || (keep_ && succeeded)) return;
        calls_.erase(client.socket);
        shut(std::exchange(client.socket, -1));
    }

    std::size_t size_;
    bool keep_;
    std::map<int, Call> calls_;
};

}  // namespace

std::unique_ptr<Load> callers(const Options& options) { return std::make_unique<Callers>(options); }

}  // namespace crowd
