// SPDX-License-Identifier: GPL-2.0-or-later
#include "operator/model/event_log.hpp"

#include <fmt/core.h>

#include "circuit/policy/text.hpp"
#include "operator/model/limits.hpp"

namespace circuit::control {
namespace {

std::string endpoint_text(const Endpoint& endpoint) {
    const std::string address = endpoint.address.to_string();
    return fmt::format("{}:{}", endpoint.address.is_v4() ? address : '[' + address + ']',
                       endpoint.port);
}

std::string describe(const Party& party) {
    const std::string place = party.endpoint ? endpoint_text(*party.endpoint) : "any peer";
    return party.vm.empty() ? place : fmt::format("VM {} {}", policy::quote(party.vm), place);
}

}  // namespace

const char* to_string(EventKind kind) {
    constexpr std::array names{"accept", "reject",        "drop",     "refuse",
                               "limit",  "reset",         "start",    "start-failed",
                               "reload", "reload-failed", "violation"};
    return names.at(static_cast<std::size_t>(kind));
}

Event verdict_event(const policy::Decision& decision, Parties flow) {
    EventKind kind = EventKind::accept;
    if (decision.verdict == policy::Verdict::reject) kind = EventKind::reject;
    if (decision.verdict == policy::Verdict::drop) kind = EventKind::drop;
    Event event = flow_event(kind, std::move(flow), {}, decision.rule);
    event.to_journal = decision.log;
    return event;
}

Event flow_event(EventKind kind, Parties flow, std::string message, std::string rule) {
    std::string vm = flow.from.vm.empty() ? flow.to.vm : flow.from.vm;
    return {kind, std::move(vm), std::move(flow), std::move(rule), std::move(message)};
}

std::optional<std::uint64_t> EventLog::Throttle::pass(const Rate& rate, Instant now) {
    if (bucket.take(rate, now)) return std::exchange(suppressed, 0);
    ++suppressed;
    return std::nullopt;
}

void EventLog::add(Cause cause, Event event) {
    Throttles& throttles = throttles_[{cause.peer, cause.by_client}];
    if (event.to_journal) {
        const auto suppressed = throttles.journal.pass(limits::journal_lines, platform_.now());
        if (suppressed) write_to_journal(event, *suppressed);
    }
    if (const auto suppressed = throttles.events.pass(limits::events, platform_.now())) {
        event.suppressed = *suppressed;
        append(std::move(event));
    }
}

void EventLog::add_unlimited(Event event) {
    if (event.to_journal) write_to_journal(event, 0);
    append(std::move(event));
}

void EventLog::remove_vm(PeerId id) {
    throttles_.erase({id, false});
    throttles_.erase({id, true});
}

void EventLog::append(Event event) {
    event.sequence = ++last_sequence_;
    event.time = platform_.wall_time();
    if (backlog_.size() == limits::event_backlog) backlog_.pop_front();
    backlog_.push_back(std::move(event));
}

void EventLog::write_to_journal(const Event& event, std::uint64_t suppressed) {
    std::string line = to_string(event.kind);
    if (event.flow) {
        line += fmt::format(" {} from {} to {}", to_string(event.flow->protocol),
                            describe(event.flow->from), describe(event.flow->to));
    } else if (!event.vm.empty()) {
        line += " VM " + policy::quote(event.vm);
    }
    if (!event.rule.empty()) line += " by rule " + policy::quote(event.rule);
    if (!event.message.empty()) line += ": " + policy::printable(event.message);
    if (suppressed != 0) line += fmt::format(" ({} earlier lines left out)", suppressed);
    const bool trouble = event.kind == EventKind::refuse || event.kind == EventKind::start_failed;
    platform_.log(trouble ? Level::warning : Level::info, line);
}

}  // namespace circuit::control
