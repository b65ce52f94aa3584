// SPDX-License-Identifier: GPL-2.0-or-later
#include "operator/model/reporter.hpp"

#include <fmt/core.h>

#include "operator/model/limits.hpp"

namespace circuit::control {

void Reporter::warn(PeerId about, const char* topic, const std::string& text) {
    if (model_.peers.at(about).log.allows(topic, platform_.now())) {
        platform_.log(Level::warning, fmt::format("{} {}", model_.describe(about), text));
    }
}

void Reporter::report(const Circuit& circuit, EventKind kind, std::string message,
                      std::string rule) {
    events_.add({circuit.owner(), circuit.is_inbound()},
                flow_event(kind, model_.parties(circuit.caller, circuit.callee, circuit.setup),
                           std::move(message), std::move(rule)));
}

void Reporter::report_violation(PeerId offender, std::string message) {
    model_.count(offender, &Counters::violations);
    events_.add({offender}, {EventKind::violation, model_.culprit(offender), std::nullopt, "",
                             std::move(message)});
}

// This is only the reporter's word, so it costs the accused nothing but the count.
void Reporter::count_reported_violation(PeerId reporter, PeerId accused) {
    model_.count(accused, &Counters::violations);
    events_.add({reporter}, {EventKind::violation, model_.culprit(accused), std::nullopt, "",
                             "reported by " + model_.describe(reporter)});
    warn(reporter, "accusation",
         fmt::format("says that {} broke the protocol", model_.describe(accused)));
}

// An offender that leaves before the report comes can no longer be named, but still counts.
void Reporter::count_late_violation(const circuit_msg_status& untrusted_status) {
    if ((untrusted_status.flags & CIRCUIT_STATUS_VIOLATION) != 0) ++model_.totals.violations;
}

void Reporter::report_slowing(PeerId id, const char* limit) {
    model_.count(id, &Counters::pauses);
    const std::string message = fmt::format("reached the limit on the rate of {}", limit);
    if (report_limit(id, limit, message)) warn(id, limit, message);
}

// The proxy has logged it. A limit of its ports is no one VM's.
Result<> Reporter::on_limit_reached(PeerId from, const circuit_msg_status& untrusted_status) {
    if (untrusted_status.error >= proxy_limit_texts.size()) {
        return violation("a limit is of no known kind");
    }
    const char* text = proxy_limit_texts.at(untrusted_status.error);
    if (untrusted_status.id == 0) {
        report_limit(from, text, text);
    } else if (const Link* link = model_.link_of(from, untrusted_status.id)) {
        report_limit(link->owner(), text, text);
    }
    return {};
}

// With a rate of its own, since the load that it is about may be using up the peer's events.
bool Reporter::report_limit(PeerId id, const char* topic, std::string message) {
    if (!model_.peers.at(id).limit_events[topic].take(limits::limit_events, platform_.now()))
        return false;
    events_.add_unlimited(
        {EventKind::limit, model_.culprit(id), std::nullopt, "", std::move(message)});
    return true;
}

}  // namespace circuit::control
