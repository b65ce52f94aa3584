// SPDX-License-Identifier: GPL-2.0-or-later
// How fast one guest's or network VM's control channel is read. It outlives the channel, so a new
// one gains nothing.
#pragma once

#include <algorithm>
#include <utility>

#include "operator/limits.hpp"
#include "operator/records.hpp"

namespace circuit::control {

// What came of reading a guest's channel once.
struct Work {
    int messages = 0;
    int calls = 0;
    int claims = 0;
    int host_reports = 0;
    int congesting = 0;   // messages for other peers that are behind
    bool useful = false;  // it led to something, or the guest took a message that had to wait
    Duration time{};
};

class Pace {
  public:
    [[nodiscard]] Pause charge(const Work& work, const Counters& counters, Instant now) {
        Pause pause;
        pause.extend(messages_.overdraw(limits::messages, work.messages, now), "messages");
        pause.extend(hosts_.overdraw(limits::host_reports, work.host_reports, now),
                     "address lists");
        const Duration claiming = work.time * work.claims / std::max(work.messages, 1);
        time_.charge(claims_, limits::claims, {work.claims, claiming, "claims"}, now, pause);
        // Calls that share a turn save our time, but not their callees'.
        if (work.calls != 0) per_call_ = work.time;
        const std::int64_t failures = new_failures(work, counters);
        time_.charge(failed_, limits::failed_calls,
                     {failures, failures * per_call_, "failed calls"}, now, pause);
        const bool idle = !excused_ && !work.useful;
        time_.charge(idle_, limits::idle_turns, {idle ? 1 : 0, work.time, "idle events"}, now,
                     pause);
        // An event can cross the turn that has dealt with its news, and a pause ends with a turn.
        excused_ = work.useful || pause;
        return pause;
    }

    [[nodiscard]] Pause charge_congestion(const Work& work, Instant now) {
        Pause pause;
        if (work.congesting == 0) return pause;
        pause.extend(congesting_.overdraw(limits::congesting_messages, work.congesting, now),
                     "messages for a peer that is behind", limits::shortest_congestion_pause);
        return pause;
    }

  private:
    // A callee's refusal is counted turns after its call. The counters also take in refused UDP
    // peers, which the proxy paces, so no more is charged than there were calls.
    std::int64_t new_failures(const Work& work, const Counters& counters) {
        const std::uint64_t total = counters.rejected + counters.dropped + counters.refused +
                                    counters.limited + counters.given_up;
        calls_ = std::min<std::uint64_t>(calls_ + work.calls, limits::circuits_per_vm);
        const std::uint64_t failures = std::min(total - std::exchange(failures_, total), calls_);
        calls_ -= failures;
        return static_cast<std::int64_t>(failures);
    }

    TokenBucket messages_, claims_, hosts_, failed_, idle_, congesting_;
    ChoreTime time_{limits::chore_time};
    Duration per_call_{};
    std::uint64_t calls_ = 0;  // not yet charged as failed
    std::uint64_t failures_ = 0;
    bool excused_ = false;  // the next turn may be idle
};

}  // namespace circuit::control
