// SPDX-License-Identifier: GPL-2.0-or-later
// lab-crowd: ordinary traffic in quantity, and the bystanders that are measured beside it.
#include <sys/resource.h>
#include <unistd.h>

#include <sstream>

#include "load.hpp"

namespace crowd {
namespace {

constexpr const char* usage = R"(usage: lab-crowd KIND [NAME=VALUE...]
It prints "ready", and then a tally in JSON for each line of input:
  start SECONDS     begin, and answer when the load is in place or after that time
  measure SECONDS   begin, go on for that time, and end
  report, resume, stop
tests/lab/xenlab/crowd.py describes the kinds. Their options and defaults are:
)";

using Defaults = std::map<std::string, std::string>;

Defaults of_clients(Defaults own) {
    own.insert({{"host", ""}, {"port", "0"}, {"ports", "1"}, {"clients", "1"}});
    own.insert({{"rest", "0"}, {"patience", "5"}, {"tries", "0"}});
    return own;
}

struct Kind {
    std::unique_ptr<Load> (*make)(const Options&);
    Defaults defaults;
};

const std::map<std::string, Kind> kinds{
    {"serve",
     {stream_server, {{"host", "::"}, {"port", "0"}, {"buffers", "0"}, {"backlog", "4096"}}}},
    {"answer", {datagram_server, {{"host", "::"}, {"port", "0"}, {"ports", "1"}}}},
    {"streams",
     {streams,
      {{"host", ""}, {"port", "0"}, {"count", "1"}, {"mode", "down"}, {"receive_buffer", "0"}}}},
    {"call", {callers, of_clients({{"size", "100"}, {"keep", "0"}})}},
    {"ask", {askers, of_clients({{"size", "64"}, {"sockets", "1"}})}},
};

// Byte by byte, so that epoll knows whether there is more.
bool read_order(std::string& line) {
    line.clear();
    for (char next = 0; read(STDIN_FILENO, &next, 1) == 1; line += next) {
        if (next == '\n') return true;
    }
    return false;
}

void obey(const Kind& kind, const Options& options) {
    std::unique_ptr<Load> load;
    for (std::string line; read_order(line);) {
        std::string order;
        double seconds = 0;
        std::istringstream(line) >> order >> seconds;
        if (!load && (order == "start" || order == "measure")) {
            load = kind.make(options);
            if (order == "start") load->run_until_settled(Seconds(seconds));
            if (order == "measure") load->run_for(Seconds(seconds));
        } else if (load && order == "resume") {
            load->resume();
        } else if (!load || (order != "report" && order != "stop")) {
            throw std::invalid_argument("cannot do this now: " + line);
        }
        const Tally tally = load->take_tally();
        if (order == "measure" || order == "stop") load.reset();
        tally.print();
        if (load) load->run_until_input();
    }
}

void raise_descriptor_limit() {
    rlimit limit{1 << 16, 1 << 16};
    if (setrlimit(RLIMIT_NOFILE, &limit) == 0) return;
    checked(getrlimit(RLIMIT_NOFILE, &limit), "getrlimit");
    limit.rlim_cur = limit.rlim_max;
    checked(setrlimit(RLIMIT_NOFILE, &limit), "setrlimit");
}

}  // namespace
}  // namespace crowd

int main(int count, char** arguments) try {
    if (count < 2 || !crowd::kinds.contains(arguments[1])) {
        std::cerr << crowd::usage;
        for (const auto& [name, kind] : crowd::kinds) {
            std::cerr << "  " << name;
            for (const auto& [option, value] : kind.defaults) {
                std::cerr << ' ' << option << '=' << value;
            }
            std::cerr << '\n';
        }
        return 2;
    }
    const crowd::Kind& kind = crowd::kinds.at(arguments[1]);
    const crowd::Options options(kind.defaults, {arguments + 2, arguments + count});
    crowd::raise_descriptor_limit();
    crowd::pattern_at(0);  // Made now, and not during a measurement.
    bench::say_ready();
    crowd::obey(kind, options);
    return 0;
} catch (const std::exception& error) {
    std::cerr << "lab-crowd: " << error.what() << '\n';
    return 1;
}
