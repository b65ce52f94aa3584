// SPDX-License-Identifier: GPL-2.0-or-later
// The writer and the reader of a round.
#include <fcntl.h>
#include <poll.h>
#include <sys/epoll.h>
#include <sys/mman.h>
#include <sys/sendfile.h>
#include <sys/uio.h>
#include <unistd.h>

#include <array>

#include "../crowd/pattern.hpp"
#include "round.hpp"

namespace race {
namespace {

constexpr unsigned piece_bits = 17;
static_assert(std::size_t{1} << piece_bits == crowd::piece);

int pattern_file() {
    static const int file = [] {
        const int made = checked(memfd_create("pattern", 0), "memfd_create");
        checked(write(made, crowd::pattern_at(0), crowd::pattern_period + crowd::piece), "write");
        return made;
    }();
    return file;
}

// What a writer and a reader have in common. `event` is POLLIN or POLLOUT.
class End {
  public:
    End(const End&) = delete;
    End& operator=(const End&) = delete;

  protected:
    static constexpr unsigned calls = 4;

    End(Round& shared, const Dice& own, short event)
        : round(shared),
          dice(own),
          event_(event),
          favourite_(dice.below(calls + 1)),
          poller_(checked(epoll_create1(0), "epoll_create1")),
          uses_epoll_(!dice.one_in(3)) {
        checked(pipe(pipe_ends.data()), "pipe");
        if (round.blocking || !uses_epoll_) return;
        epoll_event interest{unsigned(event) | (dice.one_in(2) ? EPOLLET : 0U), {}};
        if (epoll_ctl(poller_, EPOLL_CTL_ADD, round.socket, &interest) < 0 && !abandoned()) {
            round.fail("epoll_ctl failed");
        }
    }
    ~End() {
        for (const int descriptor : {poller_, pipe_ends[0], pipe_ends[1]}) close(descriptor);
    }

    // Most ends keep to one call, so that no other can make up for its faults.
    std::uint64_t next_call() { return favourite_ < calls ? favourite_ : dice.below(calls); }

    [[nodiscard]] bool abandoned() const {
        return round.ending == Ending::replace_descriptor && round.cut;
    }

    // After a call has failed: waits if need be, and returns whether to go on.
    bool recover() {
        const int error = errno;
        if (error == EINTR) return true;
        if (error == EAGAIN && !round.blocking) {
            epoll_event ready{};
            pollfd wanted{round.socket, event_, 0};
            uses_epoll_ ? epoll_wait(poller_, &ready, 1, -1) : poll(&wanted, 1, -1);
            return true;
        }
        if (round.cut) return false;
        round.fail(std::string(event_ == POLLIN ? "reading: " : "writing: ") +
                   strerrorname_np(error));
    }

    Round& round;
    Dice dice;
    std::array<int, 2> pipe_ends{};

  private:
    short event_;
    std::uint64_t favourite_;
    int poller_;
    bool uses_epoll_;
};

class Writer : End {
  public:
    Writer(Round& shared, const Dice& own) : End(shared, own, POLLOUT) {}

    void run() {
        while (round.sent < round.length && !abandoned()) {
            const ssize_t count = give(std::min(dice.size(piece_bits), round.length - round.sent));
            if (count < 0 && !recover()) return;
            if (count > 0) round.sent += count;
        }
        if (round.ending == Ending::finish) checked(shutdown(round.socket, SHUT_WR), "shutdown");
    }

  private:
    ssize_t give(std::size_t size) {
        if (piped_ > 0) return empty_pipe();
        char* bytes = const_cast<char*>(crowd::pattern_at(round.sent));
        off_t offset = bytes - crowd::pattern_at(0);
        const std::size_t head = dice.below(size);
        const std::array<iovec, 2> parts{{{bytes, head}, {bytes + head, size - head}}};
        switch (next_call()) {
            case 0:
                return send(round.socket, bytes, size, 0);
            case 1:
                return writev(round.socket, parts.data(), parts.size());
            case 2:
                return sendfile(round.socket, pattern_file(), &offset, size);
            default:
                piped_ = splice(pattern_file(), &offset, pipe_ends[1], nullptr, size, 0);
                return piped_ < 0 ? piped_ : empty_pipe();
        }
    }

    ssize_t empty_pipe() {
        const ssize_t count = splice(pipe_ends[0], nullptr, round.socket, nullptr, piped_,
                                     dice.one_in(2) ? SPLICE_F_MORE : 0);
        if (count > 0) piped_ -= count;
        return count;
    }

    ssize_t piped_ = 0;
};

class Reader : End {
  public:
    Reader(Round& shared, const Dice& own) : End(shared, own, POLLIN) {}

    void run() {
        while (!abandoned()) {
            const ssize_t count = take(dice.size(piece_bits));
            if (count == 0 || (count < 0 && !recover())) break;
            if (count > 0) round.received += verified(count);
        }
        if (!round.cut && round.received != round.length) round.fail("the stream ended early");
    }

  private:
    ssize_t take(std::size_t size) {
        switch (next_call()) {
            case 0:
                return recv(round.socket, buffer_.data(), size, 0);
            case 1:
                return recv(round.socket, buffer_.data(), size, MSG_WAITALL);
            case 2: {
                const ssize_t seen = recv(round.socket, buffer_.data(), size, MSG_PEEK);
                return seen <= 0 ? seen : recv(round.socket, buffer_.data(), verified(seen), 0);
            }
            default: {
                const ssize_t piped = splice(round.socket, nullptr, pipe_ends[1], nullptr, size, 0);
                return piped <= 0 ? piped : read(pipe_ends[0], buffer_.data(), piped);
            }
        }
    }

    [[nodiscard]] std::size_t verified(std::size_t count) const {
        if (!crowd::is_pattern(buffer_.data(), count, round.received)) round.fail("wrong bytes");
        return count;
    }

    std::vector<char> buffer_ = std::vector<char>(crowd::piece);
};

}  // namespace

void write_stream(Round& round, Dice dice) {
    Writer(round, dice).run();
    round.writing = false;
}

void read_stream(Round& round, Dice dice) {
    Reader(round, dice).run();
    round.reading = false;
}

}  // namespace race
