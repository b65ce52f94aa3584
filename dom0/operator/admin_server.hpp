// SPDX-License-Identifier: GPL-2.0-or-later
// The admin socket: one request and one reply for each client.
#pragma once

#include <list>
#include <string>

#include "common/unix_socket.hpp"
#include "operator/admin_protocol.hpp"

namespace circuit::control {

class AdminServer {
  public:
    AdminServer(EventLoop& loop, Switchboard& switchboard, const OperatorStatus& status);

    [[nodiscard]] Result<> start(Fd listener);
    // Answers those who waited for usage figures, and lets go of those who are done.
    void settle();

  private:
    enum class Stage { reading, awaiting_usage, writing, done };

    struct Client {
        Client(EventLoop& loop, Fd socket)
            : stream(std::move(socket)), deadline(loop, [this] { stage = Stage::done; }) {}

        SocketStream stream;
        Watch watch;
        Timer deadline;
        Stage stage = Stage::reading;
        std::string untrusted_request;
        ByteQueue reply;
    };

    void accept();
    void read(Client& client);
    void answer(Client& client, const std::string& reply);
    void write(Client& client);

    EventLoop& loop_;
    Switchboard& switchboard_;
    const OperatorStatus& status_;
    Fd listener_;
    Watch listener_watch_;
    std::list<Client> clients_;
    // Clients that ask at the same time share one round of questions.
    enum class Round { none, open, overdue } usage_round_ = Round::none;
    Timer usage_timer_;
};

}  // namespace circuit::control
