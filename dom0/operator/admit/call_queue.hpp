// SPDX-License-Identifier: GPL-2.0-or-later
// Calls that have been judged, until their callee hears of them, or their caller of a refusal.
// They wait here and not in a channel, so that one can pass another.
//
// Each caller has two lanes to each callee, and a callee takes from all of its lanes in turn. One
// is for destinations that have proved to answer. Only the other, doubtful one is ever slowed:
// when the caller's failures there have spent their budget, and someone else is waiting.
#pragma once

#include <map>
#include <optional>

#include "common/fairness.hpp"
#include "operator/admit/rotation.hpp"
#include "operator/model/platform.hpp"
#include "operator/model/records.hpp"
#include "operator/model/reporter.hpp"

namespace circuit::control {

class CallQueue {
  public:
    // No call may lead back into the queue.
    class Callees {
      public:
        virtual ~Callees() = default;
        [[nodiscard]] virtual bool has_room_for_call(PeerId caller, PeerId callee) = 0;
        virtual const circuit_msg_setup& deliver_call(CircuitId number) = 0;
        [[nodiscard]] virtual bool is_anyone_waiting() const = 0;
    };

    CallQueue(Platform& platform, Reporter& reporter, Callees& callees)
        : platform_(platform), reporter_(reporter), callees_(callees) {}

    // These two deliver at once what need not wait. The second returns false if too many do, and
    // has then sent the refusal out of turn.
    void add(const Circuit& circuit);
    [[nodiscard]] bool add_refusal(PeerId caller, const circuit_msg_setup& setup, int error);
    void withdraw(const Circuit& circuit);
    // For a call that was delivered, and led to nothing.
    void count_failure(const Circuit& circuit);
    void drop_refusals_of(PeerId caller);
    // Its circuits must have been withdrawn.
    void remove_peer(PeerId id);

    // Delivers what no longer has to wait. Call it again when a callee has room, or at the result.
    std::optional<Instant> release();
    // How long a turn with a call has taken, which is what a failure is taken to cost.
    void note_cost(Duration time);
    // Who has called proven destinations lately.
    [[nodiscard]] const Demand& demand() const { return demand_; }

  private:
    using Destination = std::pair<Endpoint, std::uint8_t>;

    struct Caller {
        // Since when each has had calls and no failure. The older is dropped when the newer is
        // full.
        std::map<Destination, Instant> newer, older;
        std::map<std::uint64_t, circuit_msg_status> refusals;  // by ticket
    };
    // A caller's refusals wait in the pair that it makes with itself.
    struct Pair {
        Tickets proven;
        Rotation<Address, Rotation<std::uint16_t, Tickets>> doubtful;
        Budget failures;
        Instant next_doubtful;
    };
    struct Lane {
        PeerId caller;
        bool proven;

        friend bool operator==(const Lane&, const Lane&) = default;
    };
    using Lanes = std::list<Lane>;  // those that may have calls, in the order of their turns

    [[nodiscard]] bool proves(const Circuit& circuit);
    static void remember(Caller& caller, const Destination& to, Instant since);
    void join(PeerId callee, Lane lane);
    std::optional<Instant> release(PeerId callee, Lanes& lanes);
    void deliver(PeerId callee, Lane lane, Pair& pair);

    Platform& platform_;
    Reporter& reporter_;
    Callees& callees_;
    std::map<PeerId, Caller> callers_;
    std::map<std::pair<PeerId, PeerId>, Pair> pairs_;  // by caller and callee
    std::map<PeerId, Lanes> waiting_;                  // by callee
    Demand demand_;
    Duration cost_ = std::chrono::microseconds(50);
    std::uint64_t last_refusal_ = 0;
};

}  // namespace circuit::control
