// SPDX-License-Identifier: GPL-2.0-or-later
// The admin socket: one request and one reply for each client, and events for those that follow.
#pragma once

#include <list>
#include <string>

#include "common/unix_socket.hpp"
#include "operator/admin/protocol.hpp"

namespace circuit::control {

class AdminServer {
  public:
    AdminServer(EventLoop& loop, Core& core, const OperatorStatus& status,
                std::function<void()> reload);

    [[nodiscard]] Result<> start(Fd listener);
    // Answers those who waited for usage figures or events, and lets go of those who are done.
    void settle();

  private:
    enum class Stage { reading, awaiting_usage, writing, following, done };

    struct Client {
        Client(EventLoop& loop, Fd socket)
            : stream(std::move(socket)), deadline(loop, [this] { stage = Stage::done; }) {}

        SocketStream stream;
        Watch watch;
        Timer deadline;
        Stage stage = Stage::reading;
        std::string untrusted_request;
        Request request;
        ByteQueue reply;
        std::uint64_t last_event = 0;  // that a follower has been sent
    };

    void accept();
    void read(Client& client);
    void serve(Client& client);
    void await_usage(Client& client);
    void follow(Client& client);
    [[nodiscard]] std::string kill(const Request& request);
    void answer(Client& client, const std::string& reply, Stage next = Stage::writing);
    void write(Client& client);

    EventLoop& loop_;
    Core& core_;
    const OperatorStatus& status_;
    std::function<void()> reload_;
    Fd listener_;
    Watch listener_watch_;
    std::list<Client> clients_;
    // Clients that ask at the same time share one round of questions.
    enum class Round { none, open, overdue } usage_round_ = Round::none;
    Timer usage_timer_;
};

}  // namespace circuit::control
