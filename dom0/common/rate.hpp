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

// For a bucket whose tokens are microseconds of a daemon's work. A count alone would let a flood
// take all the time of a host that is too slow to reach it.
constexpr Rate share_of_time(Duration burst, int one_in) {
    return {static_cast<int>(burst.count()), Duration(one_in)};
}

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

    // For work that is done already. Returns how long the peer must wait to have paid for it, which
    // is at most `longest_wait`: a greater debt is forgiven.
    [[nodiscard]] Duration overdraw(const Rate& rate, std::int64_t tokens, Instant now) {
        const Instant empty_at = now + rate.burst * rate.interval;
        full_at_ =
            std::min(std::max(full_at_, now) + tokens * rate.interval, empty_at + longest_wait);
        return std::max(full_at_ - empty_at, Duration::zero());
    }

    static constexpr Duration longest_wait = std::chrono::seconds(1);

  private:
    Instant full_at_;
};

// How long a peer is not listened to, and for which limit.
struct Pause {
    Duration length{};
    const char* limit = nullptr;  // a literal

    explicit operator bool() const { return limit != nullptr; }
    void extend(Duration wait, const char* reason, Duration least = shortest) {
        if (wait > length) *this = {std::max(wait, least), reason};
    }

    // The end of each pause is a wake-up. A bucket refills meanwhile, so its rate stays the same.
    static constexpr Duration shortest = std::chrono::milliseconds(25);
};

// Limits one peer's chores of every kind together, by the time that they take.
class ChoreTime {
  public:
    struct Chores {
        std::int64_t count;
        Duration time;  // for them all
        const char* name;
    };

    explicit ChoreTime(const Rate& share) : share_(share) {}

    // `kind` limits the count of these chores alone.
    void charge(TokenBucket& kind, const Rate& rate, const Chores& chores, Instant now,
                Pause& pause) {
        if (chores.count == 0) return;
        pause.extend(kind.overdraw(rate, chores.count, now), chores.name);
        pause.extend(time_.overdraw(share_, chores.time.count(), now), chores.name);
    }

  private:
    Rate share_;
    TokenBucket time_;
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
