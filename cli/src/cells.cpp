// SPDX-License-Identifier: GPL-2.0-or-later
#include "cells.hpp"

#include <fmt/core.h>

#include "circuit/policy/load.hpp"

namespace circuit::cli {

std::vector<Row> start_table(bool header, std::initializer_list<const char*> titles) {
    if (!header) return {};
    Row row;
    for (const char* title : titles) row.push_back({title, Style::heading});
    return {row};
}

std::string decimal(const Value& object, const char* key) {
    return object.has(key) ? std::to_string(object[key].number()) : none;
}

std::string joined(const Value& list) {
    std::string result;
    for (const Value& item : list.items()) result += (result.empty() ? "" : ",") + item.text();
    return result.empty() ? none : result;
}

std::string endpoint(const Value& end) {
    std::string name = "*";
    if (end.has("vm")) {
        name = end["vm"].text();
    } else if (end.has("address")) {
        name = end["address"].text();
        if (name.find(':') != std::string::npos) name = fmt::format("[{}]", name);
    }
    return fmt::format("{}:{}", name, end.has("port") ? decimal(end, "port") : "*");
}

std::string port_ranges(const Value& share) {
    std::string result;
    for (const Value& range : share["ports"].items()) {
        const auto first = range["first"].number();
        const auto last = range["last"].number();
        result += fmt::format("{}{}", result.empty() ? "" : ",", first);
        if (last != first) result += fmt::format("-{}", last);
    }
    return result;
}

std::string only_family(const Value& holder) {
    if (!holder.has("families")) return {};
    const auto families = holder["families"].items();
    if (families.size() != 1) return {};
    return families.front().text() == "ipv4" ? "IPv4" : "IPv6";
}

std::string place(const Value& object) {
    return fmt::format("{}:{}", object["file"].text(), object["line"].number());
}

std::string diagnostic(const Value& entry, const char* prefix) {
    return policy::Diagnostic{
        entry["file"].text(), static_cast<std::uint32_t>(entry["line"].number()),
        static_cast<std::uint32_t>(entry["column"].number()), prefix + entry["message"].text()}
        .to_string();
}

std::uint64_t denied(const Value& connects) {
    return connects["rejected"].number() + connects["dropped"].number();
}

std::map<std::string, std::uint64_t> pages_by_owner(const Value& circuits) {
    std::map<std::string, std::uint64_t> pages;
    for (const Value& circuit : circuits.items()) {
        const Value owner = circuit[circuit["from"].has("vm") ? "from" : "to"];
        if (owner.has("vm")) pages[owner["vm"].text()] += circuit["pages"].number();
    }
    return pages;
}

bool is_missed(const Value& proxy) {
    return !proxy["connected"].flag() && (!proxy.has("needed") || proxy["needed"].flag());
}

std::vector<Value> state_errors(const Value& status) {
    return status.has("state") ? status["state"]["errors"].items() : std::vector<Value>();
}

}  // namespace circuit::cli
