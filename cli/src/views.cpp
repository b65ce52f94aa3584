// SPDX-License-Identifier: GPL-2.0-or-later
#include "views.hpp"

#include <fmt/core.h>

#include "cells.hpp"
#include "units.hpp"

namespace circuit::cli {
namespace {

std::string bytes(const Value& object, const char* key) {
    return object.has(key) ? format_bytes(object[key].number()) : none;
}

Style style_of_state(std::string_view state) {
    if (state == "ready") return Style::good;
    return state == "no-module" || state == "connecting" ? Style::warning : Style::bad;
}

void add_policy_lines(const Value& policy, std::vector<Row>& rows) {
    const auto file = policy["file"].text();
    if (policy["valid"].flag()) {
        rows.push_back(
            {{"policy", Style::heading},
             {fmt::format("{}, {}", file, format_count(policy["rules"].number(), "rule"))}});
    } else {
        rows.push_back({{"policy", Style::heading},
                        {file + " is not valid, so every connection is rejected", Style::bad}});
    }
    const auto errors = policy["errors"].items();
    for (const Value& error : errors) rows.push_back({{}, {diagnostic(error)}});
    if (!errors.empty()) {
        rows.push_back({{},
                        {R"(Correct it, then run "circuit-admin policy check" and )"
                         R"("circuit-admin policy reload".)"}});
    }
    for (const Value& warning : policy.items_if_any("warnings")) {
        rows.push_back({{}, {diagnostic(warning, "warning: "), Style::warning}});
    }
}

void add_proxy_lines(const char* title, const Value& proxy, const std::string& name,
                     const char* if_missed, std::vector<Row>& rows) {
    Cell state{name + "not connected, and no VM needs it"};
    if (proxy["connected"].flag()) state = {name + "connected", Style::good};
    if (is_missed(proxy)) state = {name + if_missed, Style::bad};
    rows.push_back({{title, Style::heading}, state});
    for (const Value& error : proxy.items_if_any("errors"))
        rows.push_back({{}, {error.text(), Style::bad}});
}

Cell state_of_share(const Value& share) {
    if (const auto error = share["error"].text(); !error.empty()) return {error, Style::bad};
    if (!share["holders"].items().empty()) return {"open", Style::good};
    return {share["start_on_demand"].flag() ? "on-demand" : "unused"};
}

Cell state_of_holder(const Value& holder) {
    const auto family = only_family(holder);
    return {holder["state"].text() + (family.empty() ? "" : fmt::format(", {} only", family))};
}

}  // namespace

std::string format_status(const Value& status, const Painter& paint) {
    std::vector<Row> rows;
    const auto add = [&rows](const char* title, std::string value, Style style = Style::plain) {
        rows.push_back({{title, Style::heading}, {std::move(value), style}});
    };
    add("operator", fmt::format("{}, up {}", status["version"].text(),
                                format_duration(status["uptime_seconds"].number())));
    add_policy_lines(status["policy"], rows);
    if (status.has("state") && status["state"]["resuming"].flag()) {
        add("state", "waiting for VMs to report back after a restart", Style::warning);
    }
    for (const Value& error : state_errors(status)) add("state", error.text(), Style::bad);
    add_proxy_lines("proxy", status["proxy"], "",
                    R"(not connected; see "systemctl status circuit-proxy")", rows);
    for (const Value& uplink : status.items_if_any("uplinks")) {
        add_proxy_lines("uplink", uplink, uplink["vm"].text() + ": ",
                        uplink["running"].flag() ? "its proxy is not connected" : "not running",
                        rows);
    }
    for (const char* key : {"vms", "links", "circuits"}) add(key, decimal(status, key));

    const Value counters = status["counters"];
    std::string connects;
    for (const char* key : {"accepted", "rejected", "dropped", "refused", "limited"}) {
        connects += fmt::format("{}{} {}", connects.empty() ? "" : ", ",
                                counters["connects"][key].number(), key);
    }
    add("connects", connects);
    add("violations", decimal(counters, "violations"),
        counters["violations"].number() > 0 ? Style::warning : Style::plain);
    return format_table(rows, paint);
}

std::string format_policy(const Value& policy, const Painter& paint) {
    if (!policy["valid"].flag()) {
        return paint("No valid policy is in force, so every connection is rejected.", Style::bad) +
               "\nRun \"circuit-admin policy check\" to see why.\n";
    }
    std::string text;
    for (const Value& file : policy["files"].items()) {
        text += fmt::format("{} {}\n", paint("file", Style::heading), paint(file.text()));
    }
    for (const Value& chain : policy["chains"].items()) {
        text += '\n' + paint("chain " + chain["name"].text(), Style::heading);
        if (chain.has("hook")) {
            text += paint(
                fmt::format(": hook {}, policy {}", chain["hook"].text(), chain["policy"].text()));
        }
        text += '\n';
        const auto rules = chain["rules"].items();
        // The empty first column indents the table.
        auto rows = start_table(!rules.empty(), {"", "RULE", "HITS", "PLACE", "TEXT"});
        for (const Value& rule : rules) {
            rows.push_back({{},
                            {rule["label"].text()},
                            {decimal(rule, "hits")},
                            {place(rule)},
                            {rule["text"].text()}});
        }
        text += format_table(rows, paint);
    }
    return text;
}

std::string format_vms(const std::vector<Value>& vms, const Options& options,
                       const Painter& paint) {
    auto rows = start_table(options.header, {"NAME", "DOMID", "STATE", "ADDRESSES", "TAGS",
                                             "CIRCUITS", "ACCEPTED", "DENIED", "NOTE"});
    for (const Value& vm : vms) {
        const Value connects = vm["counters"]["connects"];
        const auto state = vm["state"].text();
        rows.push_back({{vm["name"].text()},
                        {decimal(vm, "domid")},
                        {state, style_of_state(state)},
                        {joined(vm["addresses"])},
                        {joined(vm["tags"])},
                        {decimal(vm, "circuits")},
                        {decimal(connects, "accepted")},
                        {std::to_string(denied(connects))},
                        {vm["message"].text()}});
    }
    return format_table(rows, paint);
}

std::string format_circuits(const std::vector<Value>& circuits, const Options& options,
                            const Painter& paint) {
    auto rows = start_table(options.header, {"ID", "PROTO", "FROM", "TO", "PATH", "RING", "SENT",
                                             "RECEIVED", "AGE", "RULE"});
    for (const Value& circuit : circuits) {
        rows.push_back({{decimal(circuit, "id")},
                        {circuit["proto"].text()},
                        {endpoint(circuit["from"])},
                        {endpoint(circuit["to"])},
                        {circuit["path"].text()},
                        {bytes(circuit, "ring_bytes")},
                        {bytes(circuit, "sent_bytes")},
                        {bytes(circuit, "received_bytes")},
                        {format_duration(circuit["age_seconds"].number())},
                        {circuit["rule"].text()}});
    }
    return format_table(rows, paint);
}

std::string format_ports(const std::vector<Value>& shares, const Options& options,
                         const Painter& paint) {
    auto rows =
        start_table(options.header, {"MODE", "PROTO", "ADDRESS", "PORTS", "TO", "PLACE", "STATE"});
    for (const Value& share : shares) {
        const auto addresses =
            share["addresses"].items().empty() ? "*" : joined(share["addresses"]);
        rows.push_back({{share["mode"].text()},
                        {joined(share["protos"])},
                        {addresses},
                        {port_ranges(share)},
                        {joined(share["vms"])},
                        {place(share)},
                        state_of_share(share)});
        for (const Value& holder : share["holders"].items()) {
            if (!options.filter.keeps_holder(holder)) continue;
            rows.push_back({{"  held"},
                            {holder["proto"].text()},
                            {addresses},
                            {decimal(holder, "port")},
                            {holder["vm"].text() + ':' + decimal(holder, "vm_port")},
                            {none},
                            state_of_holder(holder)});
        }
    }
    return format_table(rows, paint);
}

}  // namespace circuit::cli
