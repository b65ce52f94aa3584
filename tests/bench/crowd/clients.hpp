// SPDX-License-Identifier: GPL-2.0-or-later
// Clients that each try something, wait for the outcome, rest, and try again.
#pragma once

#include "load.hpp"

namespace crowd {

class Clients : public Load {
  protected:
    struct Client {
        bool busy = false;
        Moment began;
        Moment due;       // To give up if it is busy, and otherwise to try again.
        long number = 0;  // Of its try, among those of all clients.
        int socket = -1;
    };

    explicit Clients(const Options& options)
        : server(options.endpoint()),
          ports(options.number("ports", 1)),
          clients(options.number("clients", 1)),
          rest_(options.span("rest")),
          patience_(options.span("patience")),
          tries_(options.number("tries")) {
        // Out of step, as strangers are.
        for (double place = 0; Client & client : clients) {
            client.due = Clock::now() + rest_ * place++ / clients.size();
        }
    }

    // Each try ends in `succeed` or `fail`, unless its patience ends first.
    virtual void begin(Client& client) = 0;
    virtual void tidy(Client& client, bool succeeded) = 0;

    void succeed(Client& client) {
        ++tally.done;
        tally.waits.push_back(Seconds(Clock::now() - client.began).count());
        end(client, true);
    }
    void fail(Client& client) { end(client, false); }

    Endpoint server;
    int ports;
    std::vector<Client> clients;

  private:
    void end(Client& client, bool succeeded) {
        tidy(client, succeeded);
        client.busy = false;
        client.due = Clock::now() + rest_;
    }

    [[nodiscard]] bool all_begun() const { return tries_ != 0 && begun_ == tries_; }
    [[nodiscard]] bool settled() const final {
        return tries_ == 0 || (all_begun() && !awaits_answers());
    }
    [[nodiscard]] bool awaits_answers() const final {
        return std::ranges::any_of(clients, &Client::busy);
    }

    Moment tick() final {
        Moment next = Moment::max();
        const Moment now = Clock::now();
        for (Client& client : clients) {
            if (client.busy && client.due <= now) {
                ++tally.lost;
                fail(client);
                next = now;
            }
            if (!client.busy && (winding_down || all_begun())) continue;
            if (!client.busy && client.due <= now) {
                client.busy = true;
                client.began = Clock::now();
                client.due = client.began + patience_;
                client.number = begun_++;
                begin(client);
            }
            next = std::min(next, client.due);
        }
        return next;
    }

    Seconds rest_, patience_;
    long tries_;
    long begun_ = 0;
};

}  // namespace crowd
