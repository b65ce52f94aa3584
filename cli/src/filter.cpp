// SPDX-License-Identifier: GPL-2.0-or-later
#include "filter.hpp"

#include <algorithm>

namespace circuit::cli {
namespace {

bool meets(const Value& object, const char* key, const std::optional<std::string>& wanted) {
    return !wanted || (object.has(key) && object[key].text() == *wanted);
}

bool meets(const Value& object, const char* key, std::optional<std::uint16_t> wanted) {
    return !wanted || (object.has(key) && object[key].number() == *wanted);
}

bool meets(const Value& object, const char* key, const std::optional<policy::Prefix>& wanted) {
    if (!wanted) return true;
    if (!object.has(key)) return false;
    const auto address = policy::Address::parse(object[key].text());
    return address && wanted->contains(*address);
}

template <typename Wanted>
bool either_end_meets(const Value& flow, const char* key, const Wanted& wanted) {
    return meets(flow["from"], key, wanted) || meets(flow["to"], key, wanted);
}

bool keeps_flow(const Filter& filter, const Value& flow) {
    return meets(flow, "proto", filter.proto) && either_end_meets(flow, "port", filter.port) &&
           either_end_meets(flow, "address", filter.address);
}

}  // namespace

bool Filter::keeps_vm(const Value& entry) const { return meets(entry, "name", vm); }

bool Filter::keeps_circuit(const Value& circuit) const {
    return either_end_meets(circuit, "vm", vm) && keeps_flow(*this, circuit) &&
           meets(circuit, "path", path) && meets(circuit, "rule", rule);
}

bool Filter::keeps_event(const Value& event) const {
    if (!kinds.empty() && std::ranges::count(kinds, event["kind"].text()) == 0) return false;
    if (!meets(event, "rule", rule)) return false;
    if (!event.has("flow")) return meets(event, "vm", vm) && !proto && !port && !address;
    return (meets(event, "vm", vm) || either_end_meets(event["flow"], "vm", vm)) &&
           keeps_flow(*this, event["flow"]);
}

bool Filter::keeps_share(const Value& share) const {
    const auto has_proto = [this](const Value& name) { return !proto || name.text() == *proto; };
    const auto has_port = [this](const Value& range) {
        return !port || (range["first"].number() <= *port && *port <= range["last"].number());
    };
    const auto is_held = [this](const Value& holder) { return keeps_holder(holder); };
    return std::ranges::any_of(share["protos"].items(), has_proto) &&
           std::ranges::any_of(share["ports"].items(), has_port) &&
           (!vm || std::ranges::any_of(share["holders"].items(), is_held));
}

bool Filter::keeps_holder(const Value& holder) const {
    return meets(holder, "vm", vm) && meets(holder, "proto", proto) && meets(holder, "port", port);
}

}  // namespace circuit::cli
