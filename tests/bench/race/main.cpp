// SPDX-License-Identifier: GPL-2.0-or-later
// lab-race host=ADDRESS port=PORT [lanes=3] [rounds=50] [seed=1]
// Each lane makes that many connections to `lab-crowd serve`, and lets threads race on each. It
// prints the bytes that were echoed, or else says what went wrong first and exits 1.
#include <fcntl.h>
#include <unistd.h>

#include <array>
#include <csignal>
#include <future>
#include <span>
#include <thread>

#include "../crowd/pattern.hpp"
#include "round.hpp"

namespace race {
namespace {

using namespace std::chrono_literals;
using bench::Clock;

constexpr auto hang_time = 30s;
// A stream that has stood for this long is left alone, or meddling would hide a lost wake-up.
constexpr auto meddling_time = 200ms;
constexpr std::array endings{Ending::finish, Ending::shutdown, Ending::finish, Ending::disconnect,
                             Ending::replace_descriptor};

[[noreturn]] void quit(const std::string& why) {
    std::cerr << "lab-race: " + why + '\n';
    std::_Exit(1);
}

void doze(Dice& dice) { std::this_thread::sleep_for(dice.size(13) * 1us); }

void cut(Round& round) {
    static const int nothing = checked(open("/dev/null", O_RDWR), "/dev/null");
    const sockaddr nowhere{AF_UNSPEC, {}};
    round.cut = true;
    if (round.ending == Ending::replace_descriptor) {
        checked(dup2(nothing, round.socket), "dup2");
    } else if (round.ending == Ending::shutdown ||
               // Some kernels do not disconnect a socket that a thread waits on.
               connect(round.socket, &nowhere, sizeof(nowhere)) < 0) {
        checked(shutdown(round.socket, SHUT_RDWR), "shutdown");
    }
}

void supervise(Round& round, std::span<std::thread> threads, Dice& dice) try {
    const auto interrupt_one = [&] {
        pthread_kill(threads[dice.below(threads.size())].native_handle(), SIGUSR1);
    };
    const std::uint64_t cut_at = dice.below(round.length);
    const bool meddles = !dice.one_in(3);
    std::uint64_t moved = 0;
    for (auto moved_at = Clock::now(); round.writing || round.reading; doze(dice)) {
        if (const std::uint64_t now = round.sent + round.received; now != moved) {
            moved = now;
            moved_at = Clock::now();
        }
        const auto standing = Clock::now() - moved_at;
        if (standing > hang_time) round.fail("it hangs");
        if (round.cut && round.ending == Ending::replace_descriptor) {
            interrupt_one();  // Only a signal ends a call on a descriptor that has been replaced.
        } else if (!round.cut && round.ending != Ending::finish && round.sent > cut_at) {
            cut(round);
        } else if (meddles && standing < meddling_time) {
            dice.one_in(5) ? interrupt_one() : meddle(round.socket, dice);
        }
    }
} catch (const std::exception& error) {
    round.fail(error.what());
}

std::uint64_t echo(const crowd::Endpoint& server, Ending ending, Dice& dice) {
    Round round{.socket = checked(socket(server.family(), SOCK_STREAM, 0), "socket"),
                .ending = ending,
                .blocking = dice.one_in(2),
                .length = dice.size(12) << 10 | dice.below(1 << 10)};
    checked(connect(round.socket, server.get(), server.size()), "connect");
    const auto wish = crowd::Wish::echo;
    checked(send(round.socket, &wish, 1, 0), "send");
    if (!round.blocking) checked(fcntl(round.socket, F_SETFL, O_NONBLOCK), "fcntl");
    std::array threads{std::thread(write_stream, std::ref(round), dice.another()),
                       std::thread(read_stream, std::ref(round), dice.another())};
    supervise(round, threads, dice);
    for (std::thread& thread : threads) thread.join();
    if (ending != Ending::replace_descriptor && dice.one_in(4)) {
        const linger time{1, int(dice.below(2))};
        checked(setsockopt(round.socket, SOL_SOCKET, SO_LINGER, &time, sizeof(time)), "SO_LINGER");
    }
    close(round.socket);
    return round.received;
}

// Whether the connect succeeds depends on who is first, but it must return.
void shut_down_while_connecting(const crowd::Endpoint& server, Dice& dice) {
    const int caller = checked(socket(server.family(), SOCK_STREAM, 0), "socket");
    const auto call = std::async(std::launch::async,
                                 [&] { return connect(caller, server.get(), server.size()); });
    doze(dice);
    shutdown(caller, SHUT_RDWR);
    if (call.wait_for(hang_time) != std::future_status::ready) quit("a connect hangs");
    close(caller);
}

std::uint64_t run_lane(const crowd::Endpoint& server, int rounds, Dice dice) try {
    std::uint64_t echoed = 0;
    for (int number = 0; number < rounds; ++number) {
        echoed += echo(server, endings.at(number % endings.size()), dice);
        if (number % endings.size() == 0) shut_down_while_connecting(server, dice);
    }
    return echoed;
} catch (const std::exception& error) {
    quit(error.what());
}

void catch_signals() {
    struct sigaction interruption {};
    interruption.sa_handler = [](int) {};
    checked(sigaction(SIGUSR1, &interruption, nullptr), "sigaction");
    struct sigaction indifference {};
    indifference.sa_handler = SIG_IGN;
    checked(sigaction(SIGPIPE, &indifference, nullptr), "sigaction");
    // Nobody may wait for a child: it cannot close a pipe while a splice sleeps on that.
    checked(sigaction(SIGCHLD, &indifference, nullptr), "sigaction");
}

}  // namespace

void Round::fail(const std::string& what) const {
    using std::to_string;
    quit(what + ": ending " + to_string(int(ending)) + (cut ? ", cut" : "") +
         (blocking ? ", blocking" : "") + (writing ? ", writing" : "") +
         (reading ? ", reading" : "") + "; of " + to_string(length) + " bytes, " + to_string(sent) +
         " sent and " + to_string(received) + " received");
}

}  // namespace race

int main(int count, char** arguments) try {
    const crowd::Options options(
        {{"host", ""}, {"port", "0"}, {"lanes", "3"}, {"rounds", "50"}, {"seed", "1"}},
        {arguments + 1, arguments + count});
    race::catch_signals();
    race::Dice dice(options.number("seed"));
    std::vector<std::future<std::uint64_t>> lanes(options.number("lanes", 1));
    for (auto& lane : lanes) {
        lane = std::async(std::launch::async, race::run_lane, options.endpoint(),
                          options.number("rounds", 1), dice.another());
    }
    std::uint64_t echoed = 0;
    for (auto& lane : lanes) echoed += lane.get();
    std::cout << echoed << '\n';
    return 0;
} catch (const std::exception& error) {
    race::quit(error.what());
}
