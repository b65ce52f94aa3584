// SPDX-License-Identifier: GPL-2.0-or-later
#include "operator/circuits/closing.hpp"

#include "operator/model/limits.hpp"

namespace circuit::control {
namespace {

// CLOSED does not say whether the circuit ever opened, but only a set-up fails in these ways.
bool is_refusal(std::uint32_t error) {
    return error == ECONNREFUSED || error == EHOSTUNREACH || error == ENETUNREACH;
}

}  // namespace

void Closing::on_closed(PeerId from, const circuit_msg_status& untrusted_status) {
    model_.announcements.remove_circuit(from, untrusted_status.id);
    Circuit* circuit = model_.circuit_of(from, untrusted_status.id);
    if (circuit == nullptr) return reporter_.count_late_violation(untrusted_status);
    const PeerId caller = circuit->caller;
    if (from == caller ? circuit->caller_closed : circuit->callee_closed) return;
    // Nobody else has heard of it, and it has done no good.
    if (circuit->queued) return introductions_.forget(circuit->number);

    if ((untrusted_status.flags & CIRCUIT_STATUS_VIOLATION) != 0) {
        reporter_.count_reported_violation(from, from == caller ? circuit->callee : caller);
    } else if (from != circuit->owner() && circuit->is_proxied() &&
               untrusted_status.error == ENOBUFS) {
        model_.count(caller, &Counters::limited);
        reporter_.report(*circuit, EventKind::limit, "reached a limit of the proxy");
        introductions_.queue().count_failure(*circuit);
    } else if (from != caller && untrusted_status.error == ECONNABORTED) {
        introductions_.queue().count_failure(*circuit);
    } else if (is_refusal(untrusted_status.error) &&
               !std::exchange(circuit->failure_counted, true)) {
        model_.count(caller, &Counters::refused);
        introductions_.queue().count_failure(*circuit);
        std::string why = "the destination is unreachable";
        if (untrusted_status.error == ECONNREFUSED) {
            const auto mismatch = circuit->call
                                      ? uplinks_.at(caller).clients.family_mismatch(*circuit)
                                      : std::nullopt;
            why = mismatch.value_or("nobody listens at the destination");
        }
        reporter_.report(*circuit, EventKind::refuse, std::move(why));
    }
    ++model_.progress;
    close_end(*circuit, from);
}

void Closing::close_end(Circuit& circuit, PeerId end) {
    const PeerId caller = circuit.caller;
    if (circuit.caller_closed || circuit.callee_closed)
        return introductions_.forget(circuit.number);
    if (end != caller) {
        circuit.callee_closed = true;
        return;
    }
    // The caller has its allowance back, whatever the callee does. The record stays, so that a
    // caller cannot hide a circuit from the policy by reporting it early.
    circuit.caller_closed = true;
    Link::End& calls = model_.links.at(circuit.setup.link).end_of(caller);
    calls.closing_calls.insert(calls.open_calls.extract(circuit.number));
    Peer& peer = model_.peers.at(caller);
    --peer.open_calls;
    // The proxy's calls go on counting against their VM's clients, which bounds them.
    if (++peer.closing_calls > limits::closing_per_vm && !circuit.is_inbound()) {
        evict_closing_call(caller);
    }
}

void Closing::kill(Circuit& circuit, const char* why, std::string rule) {
    if (std::exchange(circuit.killed, true)) return;
    reporter_.report(circuit, EventKind::reset, why, std::move(rule));
    introductions_.unqueue(circuit);
    const auto message = make_status(CIRCUIT_MSG_KILL, circuit.setup.id, ECONNRESET);
    if (!circuit.caller_closed) platform_.send_message(circuit.caller, message);
    if (!circuit.callee_closed) platform_.send_message(circuit.callee, message);
}

std::size_t Closing::kill_circuits(const std::function<bool(const Circuit&)>& chosen) {
    std::size_t picked = 0;
    for (auto& [id, circuit] : model_.circuits) {
        if (!circuit.introduced || !chosen(circuit)) continue;
        kill(circuit, "an administrator's kill");
        ++picked;
    }
    return picked;
}

// Takes from the callee that is furthest behind, so that it cannot crowd out the others.
void Closing::evict_closing_call(PeerId caller) {
    CircuitId oldest = 0;
    std::size_t most = 0;
    for (const auto& [other, link] : model_.peers.at(caller).links) {
        const auto& calls = model_.links.at(link).end_of(caller).closing_calls;
        if (calls.size() <= most) continue;
        most = calls.size();
        oldest = *calls.begin();
    }
    reporter_.warn(caller, "closing",
                   "reached the limit on circuits that only it has reported closed");
    kill(model_.circuits.at(oldest), "reached the limit on circuits that are closed at one end");
    introductions_.forget(oldest);
}

}  // namespace circuit::control
