// Goodput of a bare libxenvchan ring between two guests: the yardstick for a direct circuit.
//
//   lab-vchan-bench receive SENDER_DOMAIN          prints "ready", and at the end "BYTES SECONDS"
//   lab-vchan-bench send RECEIVER_DOMAIN SECONDS
//
// Like iperf3 it copies every byte in and out, 128 KiB a call, and counts at the receiver.
extern "C" {
#include <libxenvchan.h>
}

#include <chrono>
#include <cstdio>
#include <cstdlib>
#include <memory>
#include <string>
#include <vector>

namespace {

using Clock = std::chrono::steady_clock;
using Seconds = std::chrono::duration<double>;
using Channel = std::unique_ptr<libxenvchan, decltype(&libxenvchan_close)>;

constexpr std::size_t ring_size = std::size_t{1024} * 1024;
constexpr std::size_t call_size = std::size_t{128} * 1024;
// Reading the clock is a system call in the lab, and dear enough to show in the result.
constexpr int calls_per_clock_reading = 16;

[[noreturn]] void fail(const char* what) {
    std::perror(what);
    std::exit(EXIT_FAILURE);
}

Channel blocking(libxenvchan* channel) {
    if (channel == nullptr) fail("cannot set up the vchan");
    channel->blocking = true;
    return {channel, libxenvchan_close};
}

std::string path_in(const std::string& home) { return home + "data/vchan-bench"; }

void receive(int sender) {
    const Channel channel =
        blocking(libxenvchan_server_init(nullptr, sender, path_in("").c_str(), ring_size, 0));
    std::puts("ready");
    std::fflush(stdout);

    std::vector<char> buffer(call_size);
    // The first read only starts the clock, so that set-up is not counted.
    if (libxenvchan_read(channel.get(), buffer.data(), buffer.size()) <= 0) fail("read");
    const auto start = Clock::now();
    std::size_t total = 0;
    int count = 0;
    while ((count = libxenvchan_read(channel.get(), buffer.data(), buffer.size())) > 0) {
        total += count;
    }
    std::printf("%zu %f\n", total, Seconds(Clock::now() - start).count());
}

void send(int receiver, Seconds duration) {
    const std::string path = path_in("/local/domain/" + std::to_string(receiver) + '/');
    const Channel channel = blocking(libxenvchan_client_init(nullptr, receiver, path.c_str()));
    const std::vector<char> buffer(call_size, 'x');
    for (const auto end = Clock::now() + duration; Clock::now() < end;) {
        for (int call = 0; call < calls_per_clock_reading; ++call) {
            if (libxenvchan_write(channel.get(), buffer.data(), buffer.size()) < 0) fail("write");
        }
    }
}

}  // namespace

int main(int argc, char** argv) {
    const std::vector<std::string> words(argv + 1, argv + argc);
    if (words.size() == 2 && words[0] == "receive") {
        receive(std::stoi(words[1]));
    } else if (words.size() == 3 && words[0] == "send") {
        send(std::stoi(words[1]), Seconds(std::stod(words[2])));
    } else {
        std::fputs("usage: lab-vchan-bench receive DOMAIN | send DOMAIN SECONDS\n", stderr);
        return 2;
    }
    return EXIT_SUCCESS;
}
