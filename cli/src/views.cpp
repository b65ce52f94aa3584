// SPDX-License-Identifier: GPL-2.0-or-later
#include "views.hpp"

#include <fmt/core.h>

#include "circuit/policy/load.hpp"
#include "table.hpp"
#include "units.hpp"

namespace circuit::cli {
namespace {

// Stands for no value, so that a script finds every column in its place.
constexpr const char* none = "-";

std::string text(const Json& object, const char* key) { return object.at(key).get<std::string>(); }

std::uint64_t number(const Json& object, const char* key) {
    return object.at(key).get<std::uint64_t>();
}

std::string decimal(const Json& object, const char* key) {
    return object.at(key).is_null() ? none : std::to_string(number(object, key));
}

std::string bytes(const Json& object, const char* key) {
    return object.at(key).is_null() ? none : format_bytes(number(object, key));
}

std::string joined(const Json& list) {
    std::string result;
    for (const Json& item : list) result += (result.empty() ? "" : ",") + item.get<std::string>();
    return result.empty() ? none : result;
}

std::string endpoint(const Json& end) {
    std::string name = "*";
    if (!end.at("vm").is_null()) {
        name = text(end, "vm");
    } else if (!end.at("address").is_null()) {
        name = text(end, "address");
        if (name.find(':') != std::string::npos) name = fmt::format("[{}]", name);
    }
    return fmt::format("{}:{}", name, end.at("port").is_null() ? "*" : decimal(end, "port"));
}

Style style_of_state(std::string_view state) {
    if (state == "ready") return Style::good;
    return state == "no-module" || state == "connecting" ? Style::warning : Style::bad;
}

std::vector<Row> start_table(bool header, std::initializer_list<const char*> titles) {
    if (!header) return {};
    Row row;
    for (const char* title : titles) row.push_back({title, Style::heading});
    return {row};
}

void add_policy_lines(const Json& policy, std::vector<Row>& rows) {
    const auto file = text(policy, "file");
    if (policy.at("valid").get<bool>()) {
        rows.push_back(
            {{"policy", Style::heading},
             {fmt::format("{}, {}", file, format_count(number(policy, "rules"), "rule"))}});
    } else {
        rows.push_back({{"policy", Style::heading},
                        {file + " is not valid, so every connection is rejected", Style::bad}});
    }
    const Json& errors = policy.at("errors");
    for (const Json& error : errors) {
        const policy::Diagnostic diagnostic{
            text(error, "file"), error.at("line").get<std::uint32_t>(),
            error.at("column").get<std::uint32_t>(), text(error, "message")};
        rows.push_back({{}, {diagnostic.to_string()}});
    }
    if (!errors.empty()) {
        rows.push_back({{},
                        {R"(Correct it, run "circuit-admin policy check", then reload )"
                         "circuit-operator."}});
    }
}

}  // namespace

std::string format_status(const Json& status, const Painter& paint) {
    std::vector<Row> rows;
    const auto add = [&rows](const char* title, std::string value, Style style = Style::plain) {
        rows.push_back({{title, Style::heading}, {std::move(value), style}});
    };
    add("operator", fmt::format("{}, up {}", text(status, "version"),
                                format_duration(number(status, "uptime_seconds"))));
    add_policy_lines(status.at("policy"), rows);
    if (status.at("proxy").at("connected").get<bool>()) {
        add("proxy", "connected", Style::good);
    } else {
        add("proxy", R"(not connected; see "systemctl status circuit-proxy")", Style::bad);
    }
    for (const char* key : {"vms", "links", "circuits"}) add(key, decimal(status, key));

    const Json& counters = status.at("counters");
    std::string connects;
    for (const char* key : {"accepted", "rejected", "dropped", "refused", "limited"}) {
        connects += fmt::format("{}{} {}", connects.empty() ? "" : ", ",
                                number(counters.at("connects"), key), key);
    }
    add("connects", connects);
    add("violations", decimal(counters, "violations"),
        number(counters, "violations") > 0 ? Style::warning : Style::plain);
    return format_table(rows, paint);
}

std::string format_vms(const Json& vms, bool header, const Painter& paint) {
    auto rows = start_table(header, {"NAME", "DOMID", "STATE", "ADDRESSES", "TAGS", "CIRCUITS",
                                     "ACCEPTED", "DENIED", "NOTE"});
    for (const Json& vm : vms) {
        const Json& connects = vm.at("counters").at("connects");
        const auto state = text(vm, "state");
        rows.push_back(
            {{text(vm, "name")},
             {decimal(vm, "domid")},
             {state, style_of_state(state)},
             {joined(vm.at("addresses"))},
             {joined(vm.at("tags"))},
             {decimal(vm, "circuits")},
             {decimal(connects, "accepted")},
             {std::to_string(number(connects, "rejected") + number(connects, "dropped"))},
             {text(vm, "message")}});
    }
    return format_table(rows, paint);
}

std::string format_circuits(const Json& circuits, bool header, const Painter& paint) {
    auto rows = start_table(
        header, {"ID", "PROTO", "FROM", "TO", "PATH", "RING", "SENT", "RECEIVED", "AGE", "RULE"});
    for (const Json& circuit : circuits) {
        rows.push_back({{decimal(circuit, "id")},
                        {text(circuit, "proto")},
                        {endpoint(circuit.at("from"))},
                        {endpoint(circuit.at("to"))},
                        {text(circuit, "path")},
                        {bytes(circuit, "ring_bytes")},
                        {bytes(circuit, "sent_bytes")},
                        {bytes(circuit, "received_bytes")},
                        {format_duration(number(circuit, "age_seconds"))},
                        {text(circuit, "rule")}});
    }
    return format_table(rows, paint);
}

}  // namespace circuit::cli
