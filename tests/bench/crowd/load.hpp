// SPDX-License-Identifier: GPL-2.0-or-later
// Many sockets in one event loop. What the network does to them is counted, and ends nothing.
#pragma once

#include <sys/epoll.h>

#include <memory>

#include "pattern.hpp"
#include "tally.hpp"

namespace crowd {

using Moment = std::chrono::time_point<Clock, Seconds>;

class Load {
  public:
    Load();
    Load(const Load&) = delete;
    Load& operator=(const Load&) = delete;
    virtual ~Load();

    void run_until_input();
    void run_until_settled(Seconds most);
    // Begins nothing after that time, and waits for what it has begun.
    void run_for(Seconds time);
    // Another begins.
    Tally take_tally();
    // Whoever has stopped reading reads again.
    virtual void resume() {}

  protected:
    // Does what is due, and returns when it is next needed.
    virtual Moment tick() { return Moment::max(); }
    virtual void handle(int socket, std::uint32_t events) = 0;
    // The load is in place.
    [[nodiscard]] virtual bool settled() const { return true; }
    [[nodiscard]] virtual bool awaits_answers() const { return false; }

    int open(const Endpoint& like, int type, std::uint32_t events);
    void adopt(int socket, std::uint32_t events);
    void watch(int socket, std::uint32_t events);
    void shut(int socket);
    // Returns the socket, which becomes writable, or -1 if it has counted a refusal.
    int dial(const Endpoint& server, int receive_buffer = 0);
    // Each of these moves some of the pattern and advances `position`. If the stream has broken,
    // it counts that and returns false.
    bool take(int socket, std::uint64_t& position);
    bool give(int socket, std::uint64_t& position, std::uint64_t most = piece);

    Tally tally;
    bool winding_down = false;
    // Clients go without a word, so a server counts no resets.
    bool counts_resets = true;
    std::vector<char> buffer = std::vector<char>(piece);

  private:
    // Returns whether there is input.
    bool turn(Moment until);
    bool survives(ssize_t result);

    int poller_;
    std::map<int, std::uint32_t> watched_;
};

void set_option(int socket, int level, int name, int value);
int pending_error(int socket);

std::unique_ptr<Load> stream_server(const Options& options);
std::unique_ptr<Load> datagram_server(const Options& options);
std::unique_ptr<Load> streams(const Options& options);
std::unique_ptr<Load> callers(const Options& options);
std::unique_ptr<Load> askers(const Options& options);

}  // namespace crowd
