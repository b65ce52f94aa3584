// SPDX-License-Identifier: GPL-2.0-or-later
#include "operator/io/wall_alarm.hpp"

#include <sys/timerfd.h>

#include <algorithm>

namespace circuit::control {

Result<> WallAlarm::open(EventLoop& loop, std::function<void()> callback) {
    timer_ = Fd(timerfd_create(CLOCK_REALTIME, TFD_NONBLOCK | TFD_CLOEXEC));
    if (!timer_) return failure("cannot create a timer");
    auto watch =
        loop.watch(timer_.get(), EPOLLIN, [this, callback = std::move(callback)](std::uint32_t) {
            std::uint64_t count = 0;
            if (read(timer_.get(), &count, sizeof(count)) < 0 && errno == EAGAIN) return;
            armed_for_.reset();
            callback();
        });
    if (!watch) return error_of(watch);
    watch_ = std::move(*watch);
    return {};
}

void WallAlarm::set(std::optional<policy::Time> time) {
    // Only an armed timer hears of a clock that is set back, which brings expired rules back.
    constexpr policy::Time never = std::chrono::sys_days(std::chrono::year(2200) / 1 / 1);
    const policy::Time wanted = std::min(time.value_or(never), never);
    if (std::exchange(armed_for_, wanted) == wanted) return;
    itimerspec setting{};
    setting.it_value.tv_sec = wanted.time_since_epoch().count();
    timerfd_settime(timer_.get(), TFD_TIMER_ABSTIME | TFD_TIMER_CANCEL_ON_SET, &setting, nullptr);
}

}  // namespace circuit::control
