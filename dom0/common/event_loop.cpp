// SPDX-License-Identifier: GPL-2.0-or-later
#include "common/event_loop.hpp"

#include <csignal>
#include <new>
#include <span>

namespace circuit {
namespace {

constexpr Duration timer_slice = std::chrono::milliseconds(1);
constexpr Duration longest_wait = std::chrono::hours(1);

Instant read_clock() { return std::chrono::floor<Duration>(std::chrono::steady_clock::now()); }

}  // namespace

Watch::Source::~Source() {
    if (!poller) return;
    epoll_ctl(poller->epoll.get(), EPOLL_CTL_DEL, fd, nullptr);
    // An earlier callback of the same step may be what destroys it.
    for (epoll_event& event : std::span(poller->ready).first(poller->count)) {
        if (event.data.ptr == this) event.events = 0;
    }
}

Result<> Watch::set_events(std::uint32_t epoll_events) {
    epoll_event event{epoll_events, {source_.get()}};
    if (epoll_ctl(source_->poller->epoll.get(), EPOLL_CTL_MOD, source_->fd, &event) < 0) {
        return failure("cannot change the events of a descriptor");
    }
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

    loop.now_ = read_clock();
    loop.poller_ = std::make_shared<Watch::Poller>();
    Fd& epoll = loop.poller_->epoll;
    epoll = Fd(epoll_create1(EPOLL_CLOEXEC));
    epoll_event library{EPOLLIN, {nullptr}};
    if (!epoll || epoll_ctl(epoll.get(), EPOLL_CTL_ADD, sd_event_get_fd(event), &library) < 0) {
        return failure("cannot create the event loop");
    }
    return loop;
}

Result<Watch> EventLoop::watch(int fd, std::uint32_t epoll_events, Watch::Callback callback) {
    Watch watch;
    watch.source_ = std::make_unique<Watch::Source>();
    epoll_event event{epoll_events, {watch.source_.get()}};
    if (epoll_ctl(poller_->epoll.get(), EPOLL_CTL_ADD, fd, &event) < 0) {
        return failure("cannot watch a descriptor");
    }
    watch.source_->callback = std::move(callback);
    watch.source_->poller = poller_;
    watch.source_->fd = fd;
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
    watch.source_ = std::make_unique<Watch::Source>();
    watch.source_->callback = [callback = std::move(callback)](std::uint32_t) { callback(); };
    sd_event_source* source = nullptr;
    const int status =
        sd_event_add_signal(event_.get(), &source, number, dispatch, &watch.source_->callback);
    if (status < 0) return failure("cannot watch a signal", -status);
    watch.source_->signal.reset(source);
    return watch;
}

Result<bool> EventLoop::run_library() {
    now_ = read_clock();
    bool fired = false;
    do {
        const int status = sd_event_run(event_.get(), 0);
        if (status < 0) return failure("the event loop failed", -status);
        library_due_ = status > 0;
        fired |= library_due_;
    } while (library_due_ && !stopped_ && read_clock() - now_ < timer_slice);
    return fired;
}

Result<bool> EventLoop::step(Duration timeout) {
    Result<bool> fired = library_due_ ? run_library() : false;
    if (!fired) return fired;
    if (*fired) timeout = {};
    const auto wait = std::chrono::ceil<std::chrono::milliseconds>(std::min(timeout, longest_wait));
    const int count = epoll_wait(poller_->epoll.get(), poller_->ready.data(),
                                 static_cast<int>(poller_->ready.size()),
                                 timeout == Duration::max() ? -1 : static_cast<int>(wait.count()));
    if (count < 0 && errno != EINTR) return failure("the event loop failed");
    now_ = read_clock();

    bool library_ready = false;
    poller_->count = std::max(count, 0);
    for (const epoll_event& event : std::span(poller_->ready).first(poller_->count)) {
        if (event.data.ptr == nullptr) {
            library_ready = true;
        } else if (event.events != 0) {
            static_cast<Watch::Source*>(event.data.ptr)->callback(event.events);
        }
    }
    poller_->count = 0;
    if (library_ready && !*fired) fired = run_library();
    return fired.map([&](bool any) { return any || count > (library_ready ? 1 : 0); });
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
    if (sd_event_add_time(loop_.event_.get(), &source, CLOCK_MONOTONIC,
                          (read_clock() + delay).time_since_epoch().count(), slack.count() + 1,
                          dispatch, this) < 0) {
        throw std::bad_alloc();
    }
    source_.reset(source);
    running_ = true;
    loop_.library_due_ = true;
}

void Timer::cancel() {
    source_.reset();
    running_ = false;
}

}  // namespace circuit
