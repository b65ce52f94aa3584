// SPDX-License-Identifier: GPL-2.0-or-later
// Who has room for a call, who is waiting, and what is said when a VM is slowed or limited.
#include <algorithm>

#include <fmt/core.h>

#include "operator/limits.hpp"
#include "operator/switchboard.hpp"

namespace circuit::control {

bool Switchboard::has_room_for_call(PeerId caller, PeerId callee) {
    if (!is_proxy(callee)) return outlet_.keeps_up_with_calls(callee);
    if ((peers_.at(callee).features & feature_call_window) == 0) return true;
    return link_between(caller, callee)->calls_untaken < call_window;
}

void Switchboard::on_calls_taken(PeerId from, const circuit_msg_status& untrusted_status) {
    Link* link = link_of(from, untrusted_status.id);
    if (link == nullptr) return;
    link->calls_untaken -= std::min(link->calls_untaken, call_window / 2);
    if (untrusted_status.error == EBUSY) proxies_busy_until_ = outlet_.now() + Demand::memory;
}

// The operator cannot see whether a direct circuit is busy, so one that has lasted counts as such.
bool Switchboard::is_anyone_waiting() const {
    return calls_.demand().by_anyone(outlet_.now()) || outlet_.now() < proxies_busy_until_ ||
           std::ranges::any_of(links_, [&](const auto& one) {
               return !is_proxy(one.second.mapper()) && has_lasting_circuit(one.second);
           });
}

bool Switchboard::are_others_waiting(PeerId id) const {
    return calls_.demand().by_others_than(id, outlet_.now()) ||
           std::ranges::any_of(links_, [&](const auto& one) {
               const Link& link = one.second;
               return link.owner() != id && link.mapper() != id && has_lasting_circuit(link);
           });
}

// Looks only at the oldest few, as the rest may be thousands of calls that wait.
bool Switchboard::has_lasting_circuit(const Link& link) const {
    for (const Link::End& end : link.ends) {
        std::size_t looked_at = 0;
        for (const CircuitId number : end.open_calls) {
            const Circuit& circuit = circuits_.at(number);
            if (circuit.introduced && !circuit.queued && !circuit.callee_closed &&
                outlet_.now() - circuit.delivered >= limits::proof_time) {
                return true;
            }
            if (++looked_at == call_window) break;
        }
    }
    return false;
}

void Switchboard::report_slowing(PeerId id, const char* limit) {
    count(id, &Counters::pauses);
    const std::string message = fmt::format("reached the limit on the rate of {}", limit);
    if (report_limit(id, limit, message)) warn(id, limit, message);
}

// The proxy has logged it. A limit of its ports is no one VM's.
Result<> Switchboard::on_limit_reached(PeerId from, const circuit_msg_status& untrusted_status) {
    if (untrusted_status.error >= proxy_limit_texts.size()) {
        return violation("a limit is of no known kind");
    }
    const char* text = proxy_limit_texts.at(untrusted_status.error);
    if (untrusted_status.id == 0) {
        report_limit(from, text, text);
    } else if (const Link* link = link_of(from, untrusted_status.id)) {
        report_limit(link->owner(), text, text);
    }
    return {};
}

// With a rate of its own, since the load that it is about may be using up the peer's events.
bool Switchboard::report_limit(PeerId id, const char* topic, std::string message) {
    if (!peers_.at(id).limit_events[topic].take(limits::limit_events, outlet_.now())) return false;
    events_.add_unlimited({EventKind::limit, culprit(id), std::nullopt, "", std::move(message)});
    return true;
}

}  // namespace circuit::control
