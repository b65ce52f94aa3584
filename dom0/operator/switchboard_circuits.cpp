// SPDX-License-Identifier: GPL-2.0-or-later
// Introduced circuits: their usage, their second judgement and their end.
#include <algorithm>

#include "operator/limits.hpp"
#include "operator/switchboard.hpp"

namespace circuit::control {
namespace {

// CLOSED does not say whether the circuit ever opened, but only a set-up fails in these ways.
bool is_refusal(std::uint32_t error) {
    return error == ECONNREFUSED || error == EHOSTUNREACH || error == ENETUNREACH;
}

// The proxy's figures are better than a guest's word.
PeerId usage_reporter(const Circuit& circuit) {
    return is_proxy(circuit.callee) ? circuit.callee : circuit.caller;
}

}  // namespace

Circuit* Switchboard::circuit_of(PeerId end, CircuitId untrusted_id) {
    const auto& renumbered = peers_.at(end).renumbered;
    const auto number = renumbered.find(untrusted_id);
    const auto found = circuits_.find(number == renumbered.end() ? untrusted_id : number->second);
    if (found == circuits_.end()) return nullptr;
    Circuit& circuit = found->second;
    const bool is_end = circuit.caller == end || (circuit.callee == end && !circuit.queued);
    return circuit.introduced && is_end ? &circuit : nullptr;
}

void Switchboard::on_closed(PeerId from, const circuit_msg_status& untrusted_status) {
    roll_.remove_circuit(from, untrusted_status.id);
    Circuit* circuit = circuit_of(from, untrusted_status.id);
    if (circuit == nullptr) return count_late_violation(untrusted_status);
    const PeerId caller = circuit->caller;
    if (from == caller ? circuit->caller_closed : circuit->callee_closed) return;
    // Nobody else has heard of it, and it has done no good.
    if (circuit->queued) return forget(circuit->number);

    if ((untrusted_status.flags & CIRCUIT_STATUS_VIOLATION) != 0) {
        count_reported_violation(from, from == caller ? circuit->callee : caller);
    } else if (is_proxy(from) && untrusted_status.error == ENOBUFS) {
        count(caller, &Counters::limited);
        report(*circuit, EventKind::limit, "reached a limit of the proxy");
        calls_.count_failure(*circuit);
    } else if (from != caller && untrusted_status.error == ECONNABORTED) {
        calls_.count_failure(*circuit);
    } else if (is_refusal(untrusted_status.error) &&
               !std::exchange(circuit->failure_counted, true)) {
        count(caller, &Counters::refused);
        calls_.count_failure(*circuit);
        std::string why = "the destination is unreachable";
        if (untrusted_status.error == ECONNREFUSED) {
            const auto mismatch = circuit->call
                                      ? uplinks_.at(caller).reception.family_mismatch(*circuit)
                                      : std::nullopt;
            why = mismatch.value_or("nobody listens at the destination");
        }
        report(*circuit, EventKind::refuse, std::move(why));
    }
    ++progress_;
    close_end(*circuit, from);
}

void Switchboard::close_end(Circuit& circuit, PeerId end) {
    const PeerId caller = circuit.caller;
    if (circuit.caller_closed || circuit.callee_closed) return forget(circuit.number);
    if (end != caller) {
        circuit.callee_closed = true;
        return;
    }
    // The caller has its allowance back, whatever the callee does. The record stays, so that a
    // caller cannot hide a circuit from the policy by reporting it early.
    circuit.caller_closed = true;
    Link::End& calls = links_.at(circuit.setup.link).end_of(caller);
    calls.closing_calls.insert(calls.open_calls.extract(circuit.number));
    Peer& peer = peers_.at(caller);
    --peer.open_calls;
    // The proxy's calls go on counting against their VM's clients, which bounds them.
    if (++peer.closing_calls > limits::closing_per_vm && !is_proxy(caller)) {
        evict_closing_call(caller);
    }
}

// Takes from the callee that is furthest behind, so that it cannot crowd out the others.
void Switchboard::evict_closing_call(PeerId caller) {
    CircuitId oldest = 0;
    std::size_t most = 0;
    for (const auto& [other, link] : peers_.at(caller).links) {
        const auto& calls = links_.at(link).end_of(caller).closing_calls;
        if (calls.size() <= most) continue;
        most = calls.size();
        oldest = *calls.begin();
    }
    warn(caller, "closing", "reached the limit on circuits that only it has reported closed");
    kill(circuits_.at(oldest), "reached the limit on circuits that are closed at one end");
    forget(oldest);
}

std::size_t Switchboard::judge_again(const char* change, std::optional<PeerId> proxy) {
    latest_change_ = change;
    std::size_t killed = 0;
    std::vector<CircuitId> refused_while_held;
    for (auto& [id, circuit] : circuits_) {
        if (circuit.killed || (proxy && circuit.caller != proxy && circuit.callee != proxy))
            continue;
        auto decision = judge_again(circuit).value_or(Ruling()).decision;
        if (decision.verdict == policy::Verdict::accept) {
            circuit.rule = std::move(decision.rule);
        } else if (circuit.introduced) {
            kill(circuit, change, std::move(decision.rule));
            ++killed;
        } else {
            report(circuit, EventKind::reject, change, std::move(decision.rule));
            if (decision.verdict != policy::Verdict::drop || circuit.call) {
                reject(circuit.caller, circuit.setup, ECONNREFUSED);
            }
            refused_while_held.push_back(id);
        }
    }
    for (const CircuitId id : refused_while_held) forget(id);
    for (auto& [id, uplink] : uplinks_) {
        if (proxy && id != proxy) continue;
        uplink.reception.policy_changed();
        if (peers_.at(id).state == PeerState::ready) send(id, make_status(msg_flows_stale, 0));
    }
    return killed;
}

// Nothing if the circuit's addresses no longer lead to its ends.
std::optional<Ruling> Switchboard::judge_again(const Circuit& circuit) {
    if (directory_.holder_of(circuit.owner_endpoint().address) != circuit.owner()) {
        return std::nullopt;
    }
    if (circuit.serves_many_peers()) {
        if (!circuit.is_proxied()) return std::nullopt;
        return Ruling{{policy::Verdict::accept, per_peer_rule}, circuit.callee};
    }
    if (circuit.call) {
        auto decision = uplink_of(circuit.callee).reception.judge_again(circuit);
        if (!decision) return std::nullopt;
        return Ruling{std::move(*decision), circuit.callee};
    }
    Ruling ruling = rule_on(Occasion::again, circuit.caller, circuit.setup, circuit.names);
    if (ruling.callee != circuit.callee) return std::nullopt;
    return ruling;
}

std::size_t Switchboard::kill_circuits(const std::function<bool(const Circuit&)>& chosen) {
    std::size_t picked = 0;
    for (auto& [id, circuit] : circuits_) {
        if (!circuit.introduced || !chosen(circuit)) continue;
        kill(circuit, "an administrator's kill");
        ++picked;
    }
    return picked;
}

void Switchboard::kill(Circuit& circuit, const char* why, std::string rule) {
    if (std::exchange(circuit.killed, true)) return;
    report(circuit, EventKind::reset, why, std::move(rule));
    unqueue(circuit);
    const auto message = make_status(CIRCUIT_MSG_KILL, circuit.setup.id, ECONNRESET);
    if (!circuit.caller_closed) send(circuit.caller, message);
    if (!circuit.callee_closed) send(circuit.callee, message);
}

// Its callee never hears of it.
void Switchboard::unqueue(Circuit& circuit) {
    if (!std::exchange(circuit.queued, false)) return;
    calls_.withdraw(circuit);
    circuit.callee_closed = true;
}

void Switchboard::forget(CircuitId number) {
    Circuit& circuit = circuits_.at(number);
    unqueue(circuit);
    Link::End& end = links_.at(circuit.setup.link).end_of(circuit.caller);
    Peer& caller = peers_.at(circuit.caller);
    caller.open_calls -= end.open_calls.erase(number);
    caller.closing_calls -= end.closing_calls.erase(number);
    circuits_.erase(number);
}

void Switchboard::request_usage() {
    ++last_usage_request_;
    for (auto& [id, peer] : peers_) peer.usage_request.reset();
    const auto ask = [&](PeerId reporter) {
        Peer& peer = peers_.at(reporter);
        if (peer.usage_request || peer.state != PeerState::ready) return;
        peer.usage_request = last_usage_request_;
        send(reporter, make_status(CIRCUIT_MSG_USAGE_REQUEST, last_usage_request_));
    };
    for (auto& [id, circuit] : circuits_) {
        circuit.usage.reset();
        if (circuit.introduced) ask(usage_reporter(circuit));
    }
    for (const auto& [proxy, uplink] : uplinks_) {
        if (uplink.firewall.has_counters()) ask(proxy);
    }
}

bool Switchboard::usage_complete() const {
    return std::none_of(peers_.begin(), peers_.end(),
                        [](const auto& peer) { return peer.second.usage_request.has_value(); });
}

void Switchboard::on_usage(PeerId from, const circuit_msg_usage& untrusted_usage) {
    Circuit* circuit = circuit_of(from, untrusted_usage.id);
    if (circuit == nullptr || usage_reporter(*circuit) != from) return;
    Usage usage{untrusted_usage.sent, untrusted_usage.received, untrusted_usage.send_ring,
                untrusted_usage.receive_ring};
    if (from != circuit->caller) {
        std::swap(usage.sent, usage.received);
        std::swap(usage.send_ring, usage.receive_ring);
    }
    if (!std::exchange(circuit->usage, usage)) ++progress_;
}

}  // namespace circuit::control
