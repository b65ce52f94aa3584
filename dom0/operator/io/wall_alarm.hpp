// SPDX-License-Identifier: GPL-2.0-or-later
// A timer on the wall clock, which stays right when that clock is set or the machine has slept.
#pragma once

#include <functional>
#include <optional>

#include "circuit/policy/flow.hpp"
#include "common/event_loop.hpp"

namespace circuit::control {

class WallAlarm {
  public:
    WallAlarm() = default;
    WallAlarm(const WallAlarm&) = delete;
    WallAlarm& operator=(const WallAlarm&) = delete;

    // `callback` is also called whenever the clock is set, even with no time to wait for.
    [[nodiscard]] Result<> open(EventLoop& loop, std::function<void()> callback);
    // Costs nothing if the alarm is set to that already.
    void set(std::optional<policy::Time> time);

  private:
    Fd timer_;
    Watch watch_;
    std::optional<policy::Time> armed_for_;
};

}  // namespace circuit::control
