// SPDX-License-Identifier: GPL-2.0-or-later
// One connection to an echo server of lab-crowd, which several threads use at once.
#pragma once

#include <atomic>
#include <random>

#include "../crowd/options.hpp"

namespace race {

using bench::checked;

class Dice {
  public:
    explicit Dice(std::uint64_t seed) : generator_(seed) {}

    std::uint64_t below(std::uint64_t limit) { return generator_() % limit; }
    bool one_in(std::uint64_t cases) { return below(cases) == 0; }
    // From 1 up to 2 to the `bits`, with every order of magnitude as likely.
    std::uint64_t size(unsigned bits) { return 1 + below(std::uint64_t{2} << below(bits)); }
    Dice another() { return Dice(generator_()); }

  private:
    std::mt19937_64 generator_;
};

enum class Ending { finish, shutdown, disconnect, replace_descriptor };

struct Round {
    // Ends the program, since a thread that hangs cannot be joined.
    [[noreturn]] void fail(const std::string& what) const;

    int socket;
    Ending ending;
    bool blocking;
    std::uint64_t length;
    std::atomic<std::uint64_t> sent = 0, received = 0;
    std::atomic<bool> writing = true, reading = true;
    // Set before the connection is cut. From then on any call may fail, but no byte may be wrong.
    std::atomic<bool> cut = false;
};

// Each goes on until the stream ends, with calls and ways of waiting that the dice choose.
void write_stream(Round& round, Dice dice);
void read_stream(Round& round, Dice dice);

// Does one thing to the socket that must leave its stream as it is.
void meddle(int socket, Dice& dice);

}  // namespace race
