// SPDX-License-Identifier: GPL-2.0-or-later
#include "operator/admit/introductions.hpp"

#include <algorithm>

#include "operator/model/limits.hpp"

namespace circuit::control {

void Introductions::introduce(Circuit& circuit) {
    circuit.introduced = circuit.queued = true;
    // The callee first, since it has more to do before the caller can go on.
    queue_.add(circuit);
    tell_of(circuit, circuit.caller, CIRCUIT_MSG_ROUTE);
}

void Introductions::reject(PeerId caller, const circuit_msg_setup& setup, int error) {
    if (is_proxy(caller))
        return platform_.send_message(caller, make_status(CIRCUIT_MSG_REJECT, setup.cookie, error));
    if (queue_.add_refusal(caller, setup, error)) ++model_.progress;
}

// Its callee never hears of it.
void Introductions::unqueue(Circuit& circuit) {
    if (!std::exchange(circuit.queued, false)) return;
    queue_.withdraw(circuit);
    circuit.callee_closed = true;
}

void Introductions::forget(CircuitId number) {
    Circuit& circuit = model_.circuits.at(number);
    unqueue(circuit);
    Link::End& end = model_.links.at(circuit.setup.link).end_of(circuit.caller);
    Peer& caller = model_.peers.at(circuit.caller);
    caller.open_calls -= end.open_calls.erase(number);
    caller.closing_calls -= end.closing_calls.erase(number);
    model_.circuits.erase(number);
}

void Introductions::on_calls_taken(PeerId from, const circuit_msg_status& untrusted_status) {
    Link* link = model_.link_of(from, untrusted_status.id);
    if (link == nullptr) return;
    link->calls_untaken -= std::min(link->calls_untaken, call_window / 2);
    if (untrusted_status.error == EBUSY) proxies_busy_until_ = platform_.now() + Demand::memory;
}

bool Introductions::are_others_waiting(PeerId id) const {
    return queue_.demand().by_others_than(id, platform_.now()) ||
           std::ranges::any_of(model_.links, [&](const auto& one) {
               const Link& link = one.second;
               return link.owner() != id && link.mapper() != id && has_lasting_circuit(link);
           });
}

bool Introductions::has_room_for_call(PeerId caller, PeerId callee) {
    const Link& link = *model_.link_between(caller, callee);
    if (!link.leads_to_proxy(callee)) return platform_.keeps_up_with_calls(callee);
    if ((model_.peers.at(callee).features & feature_call_window) == 0) return true;
    return link.calls_untaken < call_window;
}

const circuit_msg_setup& Introductions::deliver_call(CircuitId number) {
    Circuit& circuit = model_.circuits.at(number);
    circuit.queued = false;
    circuit.delivered = platform_.now();
    if (circuit.is_outbound()) ++model_.links.at(circuit.setup.link).calls_untaken;
    tell_of(circuit, circuit.callee, CIRCUIT_MSG_INTRODUCE);
    return circuit.setup;
}

// The operator cannot see whether a direct circuit is busy, so one that has lasted counts as such.
bool Introductions::is_anyone_waiting() const {
    return queue_.demand().by_anyone(platform_.now()) || platform_.now() < proxies_busy_until_ ||
           std::ranges::any_of(model_.links, [&](const auto& one) {
               return !one.second.is_proxied() && has_lasting_circuit(one.second);
           });
}

void Introductions::tell_of(const Circuit& circuit, PeerId end, std::uint16_t type) {
    circuit_msg_setup message = circuit.setup;
    message.header.type = type;
    if (end == circuit.owner()) message.flags |= CIRCUIT_SETUP_OWNER;
    const bool mptcp = circuit.transport == policy::Transport::mptcp;
    if (!circuit.is_proxied() || end == circuit.owner() || (circuit.congestion.empty() && !mptcp))
        return platform_.send_message(end, message);

    auto longer = extend_setup<TransportSetup>(message);
    set_text(longer.congestion, circuit.congestion);
    longer.flags = mptcp ? transport_mptcp : 0;
    platform_.send_message(end, longer);
}

// Looks only at the oldest few, as the rest may be thousands of calls that wait.
bool Introductions::has_lasting_circuit(const Link& link) const {
    for (const Link::End& end : link.ends) {
        std::size_t looked_at = 0;
        for (const CircuitId number : end.open_calls) {
            const Circuit& circuit = model_.circuits.at(number);
            if (circuit.introduced && !circuit.queued && !circuit.callee_closed &&
                platform_.now() - circuit.delivered >= limits::proof_time) {
                return true;
            }
            if (++looked_at == call_window) break;
        }
    }
    return false;
}

}  // namespace circuit::control
