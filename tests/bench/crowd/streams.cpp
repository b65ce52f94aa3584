// SPDX-License-Identifier: GPL-2.0-or-later
// Connections that last: busy ones, and ones that an end has stopped reading.
#include "load.hpp"

namespace crowd {
namespace {

struct Mode {
    Wish wish;
    bool reads, writes;
};

const std::map<std::string, Mode> modes{
    {"echo", {Wish::echo, true, true}},      {"up", {Wish::take, true, true}},
    {"down", {Wish::give, true, false}},     {"stalled", {Wish::give, false, false}},
    {"unheard", {Wish::ignore, true, true}},
};

class Streams final : public Load {
  public:
    explicit Streams(const Options& options)
        : server_(options.endpoint()),
          mode_(modes.at(options.text("mode"))),
          receive_buffer_(options.number("receive_buffer")),
          undialled_(options.number("count", 1)) {}

    void resume() override {
        mode_.reads = true;
        if (!flowing_) return;
        for (const auto& [socket, stream] : streams_) watch(socket, interest());
    }

  private:
    static constexpr std::size_t dials_at_once = 64;

    struct Stream {
        bool greeted = false;
        std::uint64_t taken = 0, given = 0;
    };

    [[nodiscard]] std::uint32_t interest() const {
        return (mode_.reads ? EPOLLIN : 0U) | (mode_.writes ? EPOLLOUT : 0U);
    }
    [[nodiscard]] bool settled() const override { return flowing_ && ungreeted_ == 0; }

    // No bytes flow until all have connected, or the first would hold up the last.
    Moment tick() override {
        for (; undialled_ > 0 && dialling_.size() < dials_at_once; --undialled_) {
            if (const int socket = dial(server_, receive_buffer_); socket >= 0) {
                dialling_.insert(socket);
            }
        }
        if (flowing_ || !dialling_.empty()) return Moment::max();
        flowing_ = true;
        ungreeted_ = streams_.size();
        for (const auto& [socket, stream] : streams_) watch(socket, EPOLLOUT);
        return Clock::now();
    }

    void handle(int socket, std::uint32_t events) override {
        if (dialling_.erase(socket) != 0) return finish_dialling(socket);
        Stream& stream = streams_.at(socket);
        if (flowing_ && !stream.greeted) --ungreeted_;
        if (move(socket, stream, events)) return;
        streams_.erase(socket);
        shut(socket);
    }

    void finish_dialling(int socket) {
        if (const int error = pending_error(socket)) {
            tally.refuse(error);
            return shut(socket);
        }
        ++tally.done;
        streams_[socket] = {};
        watch(socket, 0);
    }

    bool move(int socket, Stream& stream, std::uint32_t events) {
        if ((events & (EPOLLERR | EPOLLHUP)) != 0) {
            tally.reset(pending_error(socket));
            return false;
        }
        if (!std::exchange(stream.greeted, true)) {
            watch(socket, interest());
            if (send(socket, &mode_.wish, 1, MSG_NOSIGNAL) == 1) return true;
            tally.reset(errno);
            return false;
        }
        const Stream before = stream;
        if ((events & EPOLLIN) != 0 && !take(socket, stream.taken)) return false;
        if ((events & EPOLLOUT) != 0 && !give(socket, stream.given)) return false;
        const bool one_way = mode_.writes && mode_.wish != Wish::echo;
        if (one_way) tally.bytes += stream.given - before.given;
        if (one_way ? stream.given > before.given : stream.taken > before.taken) {
            tally.moving.insert(socket);
        }
        return true;
    }

    Endpoint server_;
    Mode mode_;
    int receive_buffer_;
    int undialled_;
    std::set<int> dialling_;
    bool flowing_ = false;
    std::size_t ungreeted_ = 0;
    std::map<int, Stream> streams_;
};

}  // namespace

std::unique_ptr<Load> streams(const Options& options) { return std::make_unique<Streams>(options); }

}  // namespace crowd
