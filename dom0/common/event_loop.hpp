// SPDX-License-Identifier: GPL-2.0-or-later
// The daemons' loop. sd-event keeps the timers, the signals and the watchdog. Descriptors are in an
// epoll set of our own, because sd-event reports one a turn: a VM with hundreds of busy sockets
// would put them all ahead of its neighbour's one.
#pragma once

#include <sys/epoll.h>

#include <array>
#include <cstdint>
#include <functional>
#include <memory>

#include <systemd/sd-event.h>

#include "common/handle.hpp"
#include "common/rate.hpp"
#include "common/result.hpp"

namespace circuit {

// Delivers events until it is destroyed, which must be before its descriptor is closed and not
// from its own callback.
class Watch {
  public:
    using Callback = std::function<void(std::uint32_t epoll_events)>;

    [[nodiscard]] Result<> set_events(std::uint32_t epoll_events);
    void reset() { *this = Watch(); }

  private:
    friend class EventLoop;
    struct Poller {
        Fd epoll;
        std::array<epoll_event, 1024> ready;
        std::size_t count = 0;  // of those, while they are being delivered
    };
    struct Source {
        ~Source();

        Callback callback;
        std::shared_ptr<Poller> poller;  // null for a signal
        int fd = -1;
        Handle<sd_event_source, sd_event_source_disable_unref> signal;
    };
    std::unique_ptr<Source> source_;
};

// Callbacks should only note what happened. The work is done in the `settle` step that follows
// them, where objects can be destroyed safely.
class EventLoop {
  public:
    [[nodiscard]] static Result<EventLoop> create();

    [[nodiscard]] Result<Watch> watch(int fd, std::uint32_t epoll_events, Watch::Callback callback);
    // Blocks the signal, so call it before any thread starts.
    [[nodiscard]] Result<Watch> watch_signal(int number, std::function<void()> callback);

    // When the loop last woke.
    [[nodiscard]] Instant now() const { return now_; }

    // Delivers the events of all descriptors that have any. Returns true if anything happened.
    [[nodiscard]] Result<bool> step(Duration timeout);
    // Runs until stop(). `settle` returns true if it left work for its next turn.
    [[nodiscard]] Result<> run(const std::function<bool()>& settle);
    void stop() { stopped_ = true; }

  private:
    friend class Timer;
    // Fires the timers and signals that are due, for a bounded time, and then arms the next timer.
    [[nodiscard]] Result<bool> run_library();

    Handle<sd_event, sd_event_unref> event_;
    std::shared_ptr<Watch::Poller> poller_;
    Instant now_;
    bool library_due_ = true;
    bool stopped_ = false;
};

// Fires once for each start(), and costs nothing before the first.
class Timer {
  public:
    Timer(EventLoop& loop, std::function<void()> callback)
        : loop_(loop), callback_(std::move(callback)) {}
    Timer(const Timer&) = delete;
    Timer& operator=(const Timer&) = delete;

    // Does nothing if the timer is running.
    void start(Duration delay);
    void cancel();
    [[nodiscard]] bool is_running() const { return running_; }

  private:
    EventLoop& loop_;
    std::function<void()> callback_;
    Handle<sd_event_source, sd_event_source_disable_unref> source_;
    bool running_ = false;
};

}  // namespace circuit
