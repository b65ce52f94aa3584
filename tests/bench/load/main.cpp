// SPDX-License-Identifier: GPL-2.0-or-later
// lab-bench: the half of the benchmarks that runs in the nodes. Each server first prints "ready".
#include <unistd.h>

#include <functional>
#include <map>

#include "pipe.hpp"
#include "setup.hpp"

namespace bench {
namespace {

constexpr const char* usage = R"(usage: lab-bench COMMAND KIND PEER PORT [NUMBER...]
  receive ... TOUCH           prints the bytes and the seconds
  send ... TOUCH SECONDS      begins after a line of input
  answer ... SIZE
  ask ... SIZE SECONDS        prints the median round trip in microseconds
  echo, connect ... COUNT, bind ... COUNT, hold
KIND is tcp, udp, mapped-tcp, mapped-udp or vchan. PEER is an IPv4 address, or a domain id.
)";

// As in the paper, an answer over UDP comes in datagrams that fit Ethernet.
constexpr std::size_t datagram_size = 1472;
constexpr int warm_up_trips = 10;

struct Order {
    std::string kind;
    std::string peer;
    int port;
    std::vector<int> numbers;

    [[nodiscard]] auto serve() const { return open_server(kind, peer, port); }
    [[nodiscard]] auto call() const { return open_client(kind, peer, port); }
    [[nodiscard]] Address address() const { return {peer, port}; }
};

void receive_stream(const Order& order) {
    const auto pipe = order.serve();
    pipe->touches = order.numbers.at(0) != 0;
    pipe->receive();  // This only starts the clock, so that set-up is not counted.
    const auto start = Clock::now();
    std::size_t total = 0;
    while (const std::size_t count = pipe->receive()) total += count;
    std::cout << total << ' ' << Seconds(Clock::now() - start).count() << '\n';
}

void send_stream(const Order& order) {
    const auto pipe = order.call();
    pipe->touches = order.numbers.at(0) != 0;
    say_ready();
    std::cin.get();
    for (const auto end = Clock::now() + Seconds(order.numbers.at(1)); Clock::now() < end;) {
        pipe->send(Pipe::piece);
    }
}

void answer(const Order& order) {
    const std::size_t most = order.kind.ends_with("udp") ? datagram_size : Pipe::piece;
    const auto pipe = order.serve();
    pipe->touches = true;
    while (pipe->receive() != 0) {
        for (std::size_t left = order.numbers.at(0); left > 0; left -= std::min(left, most)) {
            pipe->send(std::min(left, most));
        }
    }
}

void ask(const Order& order) {
    const auto pipe = order.call();
    pipe->touches = true;
    const auto trip = [&] {
        pipe->send(1);
        for (std::size_t left = order.numbers.at(0); left > 0;) {
            const std::size_t count = pipe->receive();
            if (count == 0) throw std::runtime_error("the server has gone");
            left -= count;
        }
    };
    alarm(order.numbers.at(1) + 20);  // A lost datagram would make it wait for ever.
    for (int count = 0; count < warm_up_trips; ++count) trip();
    std::vector<double> times;
    for (const auto end = Clock::now() + Seconds(order.numbers.at(1)); Clock::now() < end;) {
        times.push_back(microseconds_for(trip));
    }
    std::cout << median(times) << '\n';
}

const std::map<std::string, std::function<void(const Order&)>> commands{
    {"receive", receive_stream},
    {"send", send_stream},
    {"answer", answer},
    {"ask", ask},
    {"echo", [](const Order& order) { echo_all(order.port); }},
    {"connect", [](const Order& order) { time_connects(order.address(), order.numbers.at(0)); }},
    {"bind", [](const Order& order) { time_binds(order.address(), order.numbers.at(0)); }},
    {"hold", [](const Order& order) { hold_connections(order.address()); }},
};

}  // namespace
}  // namespace bench

int main(int count, char** arguments) try {
    const std::vector<std::string> words(arguments + 1, arguments + count);
    if (words.size() < 4 || !bench::commands.contains(words[0])) {
        std::cerr << bench::usage;
        return 2;
    }
    bench::Order order{words[1], words[2], std::stoi(words[3]), {}};
    for (std::size_t at = 4; at < words.size(); ++at) order.numbers.push_back(std::stoi(words[at]));
    bench::commands.at(words[0])(order);
    return 0;
} catch (const std::exception& error) {
    std::cerr << "lab-bench: " << error.what() << '\n';
    return 1;
}
