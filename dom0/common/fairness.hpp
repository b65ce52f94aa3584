// SPDX-License-Identifier: GPL-2.0-or-later
// How both daemons share out their time. The caller supplies the clock.
//
// Those that have work take turns, and whoever has had the least time goes next: FairQueue.
// Work that achieves nothing is charged to a Budget, one for each VM and kind of such work. When
// one is spent, and Demand shows that someone else is waiting, that kind of work is spaced out.
#pragma once

#include <array>
#include <optional>
#include <set>
#include <tuple>
#include <unordered_map>
#include <utility>

#include "common/rate.hpp"

namespace circuit {

// How long a daemon serves before it listens for events again, unless one turn takes longer.
inline constexpr Duration time_slice = std::chrono::milliseconds(1);

// Start-time fair queueing. Idleness saves up nothing, but whoever wakes after it goes first.
template <typename Key>
class FairQueue {
  public:
    [[nodiscard]] bool empty() const { return waiting_.empty(); }

    void wake(Key key) {
        Member& member = members_[key];
        if (member.ticket != 0) return;
        member.time = std::max(member.time, clock_);
        member.ticket = ++last_ticket_;
        waiting_.emplace(member.time, member.ticket, key);
    }

    void forget(Key key) {
        const auto member = members_.extract(key);
        if (member) waiting_.erase({member.mapped().time, member.mapped().ticket, key});
    }

    // Gives turns for one slice. `turn` may wake or forget anyone.
    template <typename Turn, typename Clock = Stopwatch>
    void serve(const Turn& turn, const Clock& clock = {}) {
        for (Duration spent{}; !empty() && spent < time_slice;) {
            const auto [time, ticket, key] = waiting_.extract(waiting_.begin()).value();
            clock_ = time;
            members_.at(key).ticket = 0;
            turn(key);
            const Duration before = std::exchange(spent, clock.elapsed());
            charge(key, std::max(spent - before, Duration(1)));
        }
    }

  private:
    struct Member {
        Duration time{};
        std::uint64_t ticket = 0;  // zero unless it waits
    };

    void charge(Key key, Duration time) {
        const auto found = members_.find(key);
        if (found == members_.end()) return;
        Member& member = found->second;
        const bool waits = waiting_.erase({member.time, member.ticket, key}) != 0;
        member.time += time;
        if (waits) waiting_.emplace(member.time, member.ticket, key);
    }

    std::unordered_map<Key, Member> members_;
    std::set<std::tuple<Duration, std::uint64_t, Key>> waiting_;
    Duration clock_{};
    std::uint64_t last_ticket_ = 0;
};

// In time and not in counts, so that it fits a slow host as well as a fast one.
class Budget {
  public:
    // Small, since what follows from a daemon's own work takes several times as long.
    static constexpr int one_in = 64;
    static constexpr Duration burst = std::chrono::milliseconds(250);
    static constexpr Duration longest_wait = std::chrono::milliseconds(250);
    // A greater debt is forgiven, so no slowing outlasts its cause by more than this.
    static constexpr Duration longest_debt = std::chrono::seconds(1);

    void charge(Duration time, Instant now) {
        paid_at_ =
            std::min(std::max(paid_at_, now) + time * one_in, now + burst * one_in + longest_debt);
    }
    [[nodiscard]] bool is_spent(Instant now) const { return paid_at_ > now + burst * one_in; }

    // The gap that keeps such work to its share.
    [[nodiscard]] static Duration wait_after(Duration time) {
        return std::min(time * one_in, longest_wait);
    }

  private:
    Instant paid_at_;
};

// Who has had real work lately. A program that asks and then waits has none for most of the time.
class Demand {
  public:
    static constexpr Duration memory = std::chrono::seconds(1);

    void note(std::uint64_t user, Instant now) {
        if (latest_[0].user != user) latest_[1] = latest_[0];
        latest_[0] = {user, now + memory};
    }
    [[nodiscard]] bool by_anyone(Instant now) const { return now < latest_[0].until; }
    [[nodiscard]] bool by_others_than(std::uint64_t user, Instant now) const {
        return now < latest_.at(latest_[0].user == user ? 1 : 0).until;
    }

  private:
    struct Note {
        std::uint64_t user = 0;
        Instant until;
    };
    std::array<Note, 2> latest_{};  // of two different users
};

}  // namespace circuit
