// SPDX-License-Identifier: GPL-2.0-or-later
#include "operator/admit/call_queue.hpp"

#include <algorithm>

#include "operator/model/limits.hpp"

namespace circuit::control {
namespace {

std::optional<Instant> earlier(std::optional<Instant> a, std::optional<Instant> b) {
    return !a || (b && *b < *a) ? b : a;
}

}  // namespace

void CallQueue::add(const Circuit& circuit) {
    Pair& pair = pairs_[{circuit.caller, circuit.callee}];
    const bool proven = proves(circuit);
    if (proven) {
        pair.proven.add(circuit.number);
        demand_.note(circuit.owner(), platform_.now());
    } else {
        const Endpoint to = Endpoint::from_abi(circuit.setup.destination);
        pair.doubtful.add(to.address, to.port, circuit.number);
    }
    join(circuit.callee, {circuit.caller, proven});
}

// Outside clients are nobody's excess, and the proxy limits how many of them wait.
bool CallQueue::proves(const Circuit& circuit) {
    if (circuit.is_inbound()) return true;
    Caller& caller = callers_[circuit.caller];
    const Destination to{Endpoint::from_abi(circuit.setup.destination), circuit.setup.protocol};
    if (const auto known = caller.newer.find(to); known != caller.newer.end()) {
        return platform_.now() - known->second >= limits::proof_time;
    }
    const auto known = caller.older.extract(to);
    if (!known) return false;
    remember(caller, to, known.mapped());
    return platform_.now() - known.mapped() >= limits::proof_time;
}

void CallQueue::remember(Caller& caller, const Destination& to, Instant since) {
    if (caller.newer.size() >= limits::destinations_per_vm / 2) {
        caller.older = std::exchange(caller.newer, {});
    }
    caller.newer.try_emplace(to, since);
}

bool CallQueue::add_refusal(PeerId caller, const circuit_msg_setup& setup, int error) {
    const auto refusal = make_status(CIRCUIT_MSG_REJECT, setup.cookie, error);
    auto& refusals = callers_[caller].refusals;
    if (refusals.size() >= limits::held_refusals) {
        platform_.send(caller, bytes_of(refusal));
        return false;
    }
    refusals[++last_refusal_] = refusal;
    const Endpoint to = Endpoint::from_abi(setup.destination);
    pairs_[{caller, caller}].doubtful.add(to.address, to.port, last_refusal_);
    join(caller, {caller, false});
    return true;
}

void CallQueue::join(PeerId callee, Lane lane) {
    Lanes& lanes = waiting_[callee];
    if (std::ranges::find(lanes, lane) == lanes.end()) lanes.push_back(lane);
    release(callee, lanes);
}

void CallQueue::withdraw(const Circuit& circuit) {
    Pair& pair = pairs_.at({circuit.caller, circuit.callee});
    const Endpoint to = Endpoint::from_abi(circuit.setup.destination);
    pair.proven.remove(circuit.number);
    pair.doubtful.remove(to.address, to.port, circuit.number);
}

void CallQueue::count_failure(const Circuit& circuit) {
    if (circuit.is_inbound()) return;
    Caller& caller = callers_[circuit.caller];
    const Destination to{Endpoint::from_abi(circuit.setup.destination), circuit.setup.protocol};
    caller.newer.erase(to);
    caller.older.erase(to);
    pairs_[{circuit.caller, circuit.callee}].failures.charge(cost_, platform_.now());
}

void CallQueue::drop_refusals_of(PeerId caller) {
    callers_[caller].refusals.clear();
    pairs_[{caller, caller}].doubtful = {};
}

void CallQueue::remove_peer(PeerId id) {
    callers_.erase(id);
    waiting_.erase(id);
    std::erase_if(pairs_,
                  [&](const auto& one) { return one.first.first == id || one.first.second == id; });
    for (auto& [callee, lanes] : waiting_) {
        std::erase_if(lanes, [&](const Lane& lane) { return lane.caller == id; });
    }
}

std::optional<Instant> CallQueue::release() {
    std::optional<Instant> next;
    for (auto callee = waiting_.begin(); callee != waiting_.end();) {
        next = earlier(next, release(callee->first, callee->second));
        callee = callee->second.empty() ? waiting_.erase(callee) : std::next(callee);
    }
    return next;
}

std::optional<Instant> CallQueue::release(PeerId callee, Lanes& lanes) {
    std::optional<Instant> next;
    for (auto place = lanes.begin(); place != lanes.end();) {
        const Lane lane = *place;
        Pair& pair = pairs_.at({lane.caller, callee});
        if (lane.proven ? pair.proven.empty() : pair.doubtful.empty()) {
            place = lanes.erase(place);
        } else if (!lane.proven && platform_.now() < pair.next_doubtful) {
            next = earlier(next, pair.next_doubtful);
            ++place;
        } else if (lane.caller != callee && !callees_.has_room_for_call(lane.caller, callee)) {
            ++place;
        } else {
            deliver(callee, lane, pair);
            // Behind the others, where this loop meets it again.
            lanes.push_back(lane);
            place = lanes.erase(place);
        }
    }
    return next;
}

void CallQueue::deliver(PeerId callee, Lane lane, Pair& pair) {
    if (lane.proven) {
        callees_.deliver_call(pair.proven.take());
        return;
    }
    const Instant now = platform_.now();
    Caller& caller = callers_[lane.caller];
    if (lane.caller == callee) {
        platform_.send(callee, bytes_of(caller.refusals.extract(pair.doubtful.take()).mapped()));
        pair.failures.charge(cost_, now);
    } else {
        const circuit_msg_setup& setup = callees_.deliver_call(pair.doubtful.take());
        remember(caller, {Endpoint::from_abi(setup.destination), setup.protocol}, now);
    }
    if (!pair.failures.is_spent(now) || !callees_.is_anyone_waiting()) return;
    pair.next_doubtful = now + Budget::wait_after(cost_);
    reporter_.report_slowing(lane.caller, "failed calls");
}

// This settles at the median, which a turn that lost the processor does not move far.
void CallQueue::note_cost(Duration time) {
    const Duration step = cost_ / 16 + Duration(1);
    cost_ = std::max(time > cost_ ? cost_ + step : cost_ - step, Duration(1));
}

}  // namespace circuit::control
