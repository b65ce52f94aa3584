// SPDX-License-Identifier: GPL-2.0-or-later
// How much of the proxy's and the operator's time one guest gets for other things than its bytes.
#pragma once

#include <utility>

#include "proxy/limits.hpp"

namespace circuit::proxy {

class Pace {
  public:
    void count_chores(std::int64_t chores) { balance_ -= chores; }
    void count_question() { ++questions_; }
    [[nodiscard]] std::int64_t unsettled_questions() const { return questions_; }
    void count_asking(Duration time) { asking_ += time; }
    void count_circuit() { balance_ += limits::chores_per_circuit; }
    void count_transfer(std::uint64_t bytes) {
        balance_ += limits::chores_per_transfer +
                    static_cast<std::int64_t>(bytes / limits::bytes_per_chore);
    }

    // Charges what has been counted, after a turn that took `time`.
    [[nodiscard]] Pause settle(Duration time, std::size_t open_circuits, Instant now) {
        const std::int64_t unearned = std::max<std::int64_t>(-balance_, 0);
        const auto most = static_cast<std::int64_t>(
            limits::chores_saved + limits::chores_saved_per_circuit * open_circuits);
        balance_ = std::clamp<std::int64_t>(balance_, 0, most);
        Pause pause;
        time_.charge(chores_, limits::chores,
                     {unearned, time,
                      "reached the limit on the rate of events and messages that move no bytes"},
                     now, pause);
        time_.charge(asked_, limits::questions,
                     {std::exchange(questions_, 0), std::exchange(asking_, {}),
                      "reached the limit on the rate of new UDP peers and DNS answers"},
                     now, pause);
        return pause;
    }

  private:
    std::int64_t balance_ = 0;
    std::int64_t questions_ = 0;
    Duration asking_{};
    TokenBucket chores_, asked_;
    ChoreTime time_{limits::chore_time};
};

}  // namespace circuit::proxy
