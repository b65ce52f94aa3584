// SPDX-License-Identifier: GPL-2.0-or-later
#include "nft_match.hpp"

#include <algorithm>
#include <vector>

namespace circuit::cli {
namespace {

Holds known(bool fact) { return fact ? Holds::yes : Holds::no; }

// "tcp dport", "meta iif", "ct state"; empty for anything computed.
std::string name_of(const Value& left) {
    if (left.has("payload") && left["payload"].has("field")) {
        return left["payload"]["protocol"].text() + ' ' + left["payload"]["field"].text();
    }
    if (left.has("meta")) return "meta " + left["meta"]["key"].text();
    if (left.has("ct")) return "ct " + left["ct"]["key"].text();
    return {};
}

// The alternatives that `right` offers, without the wrappers for sets and element options.
std::vector<Value> alternatives(const Value& right, const NamedSets& sets) {
    if (right.has("set")) return alternatives(right["set"], sets);
    if (right.has("elem")) return {right["elem"]["val"]};
    if (right.is_text()) {
        const auto named = sets.find(right.text());
        if (named != sets.end()) return alternatives(named->second, {});
    }
    if (!right.is_array()) return {right};
    std::vector<Value> all;
    for (const Value& item : right.items()) {
        for (Value& one : alternatives(item, {})) all.push_back(std::move(one));
    }
    return all;
}

Holds is_port(const Value& element, std::uint64_t port) {
    if (element.is_number()) return known(element.number() == port);
    if (!element.has("range")) return Holds::maybe;
    const auto ends = element["range"].items();
    return known(ends.at(0).number() <= port && port <= ends.at(1).number());
}

Holds is_address(const Value& element, const std::optional<policy::Address>& address) {
    if (!element.is_text() && !element.has("prefix")) return Holds::maybe;
    const auto prefix = policy::Prefix::parse(
        element.is_text() ? element.text()
                          : element["prefix"]["addr"].text() + '/' +
                                std::to_string(element["prefix"]["len"].number()));
    if (!prefix) return Holds::maybe;
    if (address) return known(prefix->contains(*address));
    const policy::Address& first = prefix->address();
    return first.is_loopback() || first.is_multicast() ? Holds::no : Holds::maybe;
}

Holds is_element(const std::string& name, const Value& element, const Probe& probe) {
    if (name.ends_with(" dport")) return is_port(element, probe.port);
    if (name.ends_with(" daddr")) return is_address(element, probe.address);
    if (!element.is_text()) return Holds::maybe;
    const auto word = element.text();
    if (name == "meta l4proto" || name == "ip protocol" || name == "ip6 nexthdr") {
        return known(word == probe.proto);
    }
    if (name == "meta nfproto") return known(word == (probe.ipv4 ? "ipv4" : "ipv6"));
    if (name == "ct state") return known(word == "new");
    const bool is_interface = name == "meta iif" || name == "meta iifname";
    if ((is_interface && word == "lo") || (name == "ct status" && word == "dnat")) return Holds::no;
    return Holds::maybe;
}

// A field of a header that the packet lacks fails every comparison, also "!=".
bool has_header_of(const Value& left, const Probe& probe) {
    if (!left.has("payload") || !left["payload"].has("protocol")) return true;
    const auto header = left["payload"]["protocol"].text();
    return header == "th" || header == "ether" || header == probe.proto ||
           header == (probe.ipv4 ? "ip" : "ip6");
}

}  // namespace

bool is_destination_port(const Value& left) { return name_of(left).ends_with(" dport"); }

Holds holds(const Value& left, const std::string& op, const Value& right, const NamedSets& sets,
            const Probe& probe) {
    if (!has_header_of(left, probe)) return Holds::no;
    if (is_destination_port(left) && right.is_number()) {
        if (op == "<") return known(probe.port < right.number());
        if (op == "<=") return known(probe.port <= right.number());
        if (op == ">") return known(probe.port > right.number());
        if (op == ">=") return known(probe.port >= right.number());
    }
    const auto name = name_of(left);
    // Sources are unknown anyway, and a list of banned ones can be huge.
    if (name.ends_with(" saddr") || (op != "==" && op != "in" && op != "!=")) return Holds::maybe;

    Holds found = Holds::no;
    for (const Value& element : alternatives(right, sets)) {
        found = std::max(found, is_element(name, element, probe));
    }
    return op != "!=" || found == Holds::maybe ? found : known(found == Holds::no);
}

void add_port_boundaries(const Value& right, const NamedSets& sets,
                         std::set<std::uint64_t>& ports) {
    for (const Value& element : alternatives(right, sets)) {
        const auto ends = element.has("range") ? element["range"].items() : std::vector{element};
        for (const Value& end : ends) {
            if (end.is_number()) ports.insert({end.number(), end.number() + 1});
        }
    }
}

}  // namespace circuit::cli
