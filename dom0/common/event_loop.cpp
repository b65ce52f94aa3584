// SPDX-License-Identifier: GPL-2.0-or-later
#include "common/event_loop.hpp"

#include <csignal>
#include <new>

namespace circuit {

Result<> Watch::set_events(std::uint32_t epoll_events) {
    const int status = sd_event_source_set_io_events(source_.get(), epoll_events);
    if (status < 0) return failure("cannot change the events of a descriptor", -status);
    return {};
}

Result<EventLoop> EventLoop::create() {
    sd_event* event = nullptr;
    const int status = sd_event_new(&event);
    if (status < 0) return failure("cannot create the event loop", -status);
    EventLoop loop;
    loop.event_.reset(event);
    // Does nothing unless the service manager has asked for signs of life.
    if (const int armed = sd_event_set_watchdog(event, 1); armed < 0) {
        return failure("cannot start the watchdog", -armed);
    }
    // The first timer opens a descriptor for them all, and later there may be none to spare.
    sd_event_source* first = nullptr;
    const int added = sd_event_add_time(event, &first, CLOCK_MONOTONIC, 0, 0, nullptr, nullptr);
    if (added < 0) return failure("cannot create a timer", -added);
    sd_event_source_disable_unref(first);
    return loop;
}

Result<Watch> EventLoop::watch(int fd, std::uint32_t epoll_events, Watch::Callback callback) {
    const auto dispatch = [](sd_event_source*, int, std::uint32_t events, void* context) {
        (*static_cast<Watch::Callback*>(context))(events);
        return 0;
    };
    Watch watch;
    watch.callback_ = std::make_unique<Watch::Callback>(std::move(callback));
    sd_event_source* source = nullptr;
    const int status =
        sd_event_add_io(event_.get(), &source, fd, epoll_events, dispatch, watch.callback_.get());
    if (status < 0) return failure("cannot watch a descriptor", -status);
    watch.source_.reset(source);
    return watch;
}

Result<Watch> EventLoop::watch_signal(int number, std::function<void()> callback) {
    const auto dispatch = [](sd_event_source*, const signalfd_siginfo*, void* context) {
        (*static_cast<Watch::Callback*>(context))(0);
        return 0;
    };
    sigset_t signals;
    sigemptyset(&signals);
    sigaddset(&signals, number);
    if (sigprocmask(SIG_BLOCK, &signals, nullptr) < 0) return failure("cannot block a signal");

    Watch watch;
    watch.callback_ = std::make_unique<Watch::Callback>(
        [callback = std::move(callback)](std::uint32_t) { callback(); });
    sd_event_source* source = nullptr;
    const int status =
        sd_event_add_signal(event_.get(), &source, number, dispatch, watch.callback_.get());
    if (status < 0) return failure("cannot watch a signal", -status);
    watch.source_.reset(source);
    return watch;
}

Instant EventLoop::now() const {
    std::uint64_t microseconds = 0;
    sd_event_now(event_.get(), CLOCK_MONOTONIC, &microseconds);
    return Instant(Duration(microseconds));
}

Result<bool> EventLoop::step(Duration timeout) {
    const std::uint64_t microseconds = timeout == Duration::max() ? UINT64_MAX : timeout.count();
    const int status = sd_event_run(event_.get(), microseconds);
    if (status < 0) return failure("the event loop failed", -status);
    return status > 0;
}

Result<> EventLoop::run(const std::function<bool()>& settle) {
    while (!stopped_) {
        if (auto stepped = step(settle() ? Duration::zero() : Duration::max()); !stepped) {
            return error_of(stepped);
        }
    }
    return {};
}

void Timer::start(Duration delay) {
    if (running_) return;
    const auto dispatch = [](sd_event_source*, std::uint64_t, void* context) {
        auto& timer = *static_cast<Timer*>(context);
        timer.running_ = false;
        timer.callback_();
        return 0;
    };
    const Duration slack = delay / 8;
    sd_event_source* source = nullptr;
    // With valid arguments this fails only for want of memory, which ends the process elsewhere
    // too.
    if (sd_event_add_time_relative(loop_.event_.get(), &source, CLOCK_MONOTONIC, delay.count(),
                                   slack.count() + 1, dispatch, this) < 0) {
        throw std::bad_alloc();
    }
    source_.reset(source);
    running_ = true;
}

void Timer::cancel() {
    source_.reset();
    running_ = false;
}

}  // namespace circuit
