// SPDX-License-Identifier: GPL-2.0-or-later
// Limits on how often a peer can make something happen. The caller supplies the time.
#pragma once

#include <algorithm>
#include <chrono>
#include <cstdint>
#include <map>
#include <string_view>

namespace circuit {

using Duration = std::chrono::microseconds;
using Instant = std::chrono::time_point<std::chrono::steady_clock, Duration>;

struct Rate {
    int burst;
    Duration interval;  // between two tokens
};

// The event loop's own clock stands still during a turn.
class Stopwatch {
  public:
    [[nodiscard]] Duration elapsed() const {
        return std::chrono::floor<Duration>(std::chrono::steady_clock::now() - started_);
    }

  private:
    std::chrono::steady_clock::time_point started_ = std::chrono::steady_clock::now();
};

class TokenBucket {
  public:
    [[nodiscard]] bool take(const Rate& rate, Instant now) {
        const Instant full_at = std::max(full_at_, now) + rate.interval;
        if (full_at - now > rate.burst * rate.interval) return false;
        full_at_ = full_at;
        return true;
    }

  private:
    Instant full_at_;
};

// Lets one peer cause one log line a minute on each topic.
class LogThrottle {
  public:
    // `topic` is a literal.
    [[nodiscard]] bool allows(std::string_view topic, Instant now) {
        return topics_[topic].take({1, std::chrono::minutes(1)}, now);
    }

  private:
    std::map<std::string_view, TokenBucket> topics_;
};

}  // namespace circuit
