// SPDX-License-Identifier: GPL-2.0-or-later
#include "operator/ports/on_demand_starts.hpp"

#include <algorithm>

#include <fmt/core.h>

#include "operator/model/limits.hpp"

namespace circuit::control {

void OnDemandStarts::hold(Call call, Parties flow) {
    const std::string name = flow.to.vm;
    const std::size_t waiting = std::count_if(
        held_.begin(), held_.end(), [&](const Held& held) { return held.flow.to.vm == name; });
    if (waiting >= limits::held_per_vm || held_.size() + waiting >= limits::held) {
        model_.count(ports_.proxy(), &Counters::limited);
        return refuse(call, flow_event(EventKind::limit, std::move(flow),
                                       "reached the limit on clients that wait for a VM"));
    }
    if (const std::string why = start(name, flow); !why.empty()) {
        model_.count(ports_.proxy(), &Counters::refused);
        return refuse(call, flow_event(EventKind::start_failed, std::move(flow), why));
    }
    held_.push_back({std::move(call), std::move(flow)});
}

std::vector<OnDemandStarts::Held> OnDemandStarts::take_held(
    const std::function<bool(const Held&)>& wanted) {
    std::vector<Held> taken;
    if (std::ranges::none_of(held_, wanted)) return taken;
    for (Held& held : std::exchange(held_, {})) {
        (wanted(held) ? taken : held_).push_back(std::move(held));
    }
    return taken;
}

void OnDemandStarts::abandon(std::uint64_t untrusted_cookie) {
    std::erase_if(held_,
                  [&](const Held& held) { return held.call.setup.cookie == untrusted_cookie; });
}

void OnDemandStarts::start_ended(const std::string& name, const std::string& failure) {
    const auto start = starts_.find(name);
    if (start == starts_.end()) return;
    start->second.unit_running = false;
    if (!failure.empty()) fail_start(name, failure);
}

void OnDemandStarts::tick() {
    std::vector<std::string> late;
    for (auto& [name, start] : starts_) {
        if (--start.ticks_left <= 0) late.push_back(name);
    }
    for (const std::string& name : late) {
        fail_start(name, fmt::format("the VM did not listen within {} s", limits::start_ticks));
    }
}

std::string OnDemandStarts::start(const std::string& name, const Parties& flow) {
    if (starts_.contains(name)) return {};
    // The VM's own rate first, so that clients of a broken VM do not use up everyone's.
    if (!start_rates_[name].take(limits::starts_per_vm, platform_.now()) ||
        !all_starts_.take(limits::starts, platform_.now())) {
        return "not tried: reached the rate limit on starts";
    }
    if (const auto started = platform_.start_vm(name); !started) return started.error().to_string();
    starts_[name] = {true, limits::start_ticks};
    Event event = flow_event(EventKind::start, flow, "nobody listens on the shared port");
    event.to_journal = true;
    events_.add_unlimited(std::move(event));
    return {};
}

void OnDemandStarts::fail_start(const std::string& name, const std::string& why) {
    starts_.erase(name);
    events_.add_unlimited({EventKind::start_failed, name, std::nullopt, "", why, true});
    for (Held& held : take_held([&](const Held& one) { return one.flow.to.vm == name; })) {
        model_.count(ports_.proxy(), &Counters::refused);
        refuse(held.call, flow_event(EventKind::refuse, std::move(held.flow), why));
    }
}

void OnDemandStarts::forget_unless_awaited(const std::string& name) {
    if (std::ranges::none_of(held_, [&](const Held& held) { return held.flow.to.vm == name; }))
        starts_.erase(name);
}

// It may have been shutting down when the client came, so that its unit found nothing to do.
std::vector<OnDemandStarts::Held> OnDemandStarts::vm_removed(const std::string& name) {
    const auto start = starts_.find(name);
    if (start == starts_.end() || start->second.unit_running) return {};
    starts_.erase(start);
    return take_held([&](const Held& one) { return one.flow.to.vm == name; });
}

void OnDemandStarts::refuse(const Call& call, Event event) {
    events_.add({ports_.proxy(), true}, std::move(event));
    platform_.send_message(ports_.proxy(),
                           make_status(CIRCUIT_MSG_REJECT, call.setup.cookie, ECONNREFUSED));
}

}  // namespace circuit::control
