// SPDX-License-Identifier: GPL-2.0-or-later
#include "firewall.hpp"

#include <algorithm>

namespace circuit::cli {
namespace {

// It holds the policy's own `input` rules, whose refusals are meant.
constexpr std::string_view own_table = "circuit";
// As in the kernel.
constexpr int deepest_jump = 16;

bool is_hooked_on_the_way_in(const Value& chain) {
    return chain.has("hook") && chain["type"].text() == "filter" &&
           (chain["hook"].text() == "input" || chain["hook"].text() == "prerouting");
}

}  // namespace

// One probe's way through one table. Where a rule may or may not match, it takes the way that lets
// the client in, so that what it reports as blocked really is.
class Firewall::Walk {
  public:
    Walk(const std::string& name, const Table& table, const Probe& probe)
        : name_(name), table_(table), probe_(probe) {}

    std::optional<Obstacle> from(const std::string& chain, bool policy_drops) {
        const End end = enter(chain, Holds::yes, 0);
        if (end == End::returned && policy_drops) {
            return Obstacle{probe_, name_ + ' ' + chain, std::nullopt, true};
        }
        return obstacle_;
    }

  private:
    enum class End : std::uint8_t { returned, accepted, blocked };

    struct Position {
        const std::string& chain;
        const Value& rule;
        Holds reached;  // whether the probe gets this far in the rule
        int depth;
        bool names_port = false;
    };

    End enter(const std::string& chain, Holds reached, int depth) {
        const auto rules = table_.rules.find(chain);
        if (rules == table_.rules.end() || depth > deepest_jump) return End::returned;
        for (const Value& rule : rules->second) {
            if (const auto end = run({chain, rule, reached, depth})) return *end;
        }
        return End::returned;
    }

    // With no result, the next rule follows.
    std::optional<End> run(Position at) {
        for (const Value& statement : at.rule["expr"].items()) {
            if (statement.has("match")) {
                const Value match = statement["match"];
                at.reached = std::min(at.reached, holds(match["left"], match["op"].text(),
                                                        match["right"], table_.sets, probe_));
                at.names_port = at.names_port || is_destination_port(match["left"]);
            } else if (statement.contains("limit") || statement.contains("xt") ||
                       statement.contains("quota") || statement.contains("meter") ||
                       statement.contains("ct count") || statement.contains("set")) {
                at.reached = Holds::maybe;
            } else if (const auto end = statement.has("vmap") ? look_up(statement["vmap"], at)
                                                              : obey(statement, at)) {
                return end;
            }
            if (at.reached == Holds::no) break;
        }
        return std::nullopt;
    }

    std::optional<End> look_up(const Value& map, const Position& at) {
        // A named map could hold any verdict.
        if (!map["data"].has("set")) return End::accepted;
        for (const Value& entry : map["data"]["set"].items()) {
            const auto pair = entry.items();
            Position chosen = at;
            chosen.reached =
                std::min(at.reached, holds(map["key"], "==", pair.at(0), table_.sets, probe_));
            if (chosen.reached == Holds::no) continue;
            if (const auto end = obey(pair.at(1), chosen)) return end;
        }
        return std::nullopt;
    }

    std::optional<End> obey(const Value& statement, const Position& at) {
        const bool certain = at.reached == Holds::yes;
        if (statement.contains("accept") || statement.contains("queue")) return End::accepted;
        if (statement.contains("return")) return certain ? End::returned : End::accepted;
        if (statement.contains("drop") || statement.contains("reject")) {
            // A rule that stops some clients is worth a word only if it is about this port.
            if (certain || at.names_port) {
                obstacle_ = {probe_, name_ + ' ' + at.chain, at.rule["handle"].number(), certain};
            }
            if (certain) return End::blocked;
        }
        for (const char* kind : {"jump", "goto"}) {
            if (!statement.has(kind)) continue;
            const End end = enter(statement[kind]["target"].text(), at.reached, at.depth + 1);
            if (end != End::returned || (certain && statement.has("goto"))) return end;
        }
        return std::nullopt;
    }

    const std::string& name_;
    const Table& table_;
    const Probe& probe_;
    std::optional<Obstacle> obstacle_;
};

Firewall::Firewall(const Value& ruleset) {
    for (const Value& entry : ruleset["nftables"].items()) {
        for (const char* kind : {"chain", "set", "rule"}) {
            if (!entry.has(kind) || entry[kind]["table"].text() == own_table) continue;
            const Value object = entry[kind];
            const auto family = object["family"].text();
            Table& table = tables_[family + ' ' + object["table"].text()];
            table.family = family;
            if (entry.has("rule")) {
                table.rules[object["chain"].text()].push_back(object);
            } else if (entry.has("set")) {
                table.sets.emplace('@' + object["name"].text(),
                                   Value::array(object.items_if_any("elem")));
            } else if (is_hooked_on_the_way_in(object)) {
                table.hooked_chains[object["name"].text()] =
                    object.has("policy") && object["policy"].text() == "drop";
            }
            // nft lists a table's sets before its rules.
            for (const Value& statement : object.items_if_any("expr")) {
                if (statement.has("match") && is_destination_port(statement["match"]["left"])) {
                    add_port_boundaries(statement["match"]["right"], table.sets, port_boundaries_);
                }
            }
        }
    }
}

std::vector<Probe> Firewall::probes_for(const Value& share) const {
    std::vector<Probe> destinations;
    for (const Value& text : share["addresses"].items()) {
        const auto address = policy::Address::parse(text.text());
        if (address) destinations.push_back({address->is_v4(), address, {}, 0});
    }
    if (destinations.empty()) destinations = {{true, {}, {}, 0}, {false, {}, {}, 0}};

    std::set<std::uint64_t> ports;
    for (const Value& range : share["ports"].items()) {
        const auto first = range["first"].number();
        ports.insert(first);
        ports.insert(port_boundaries_.lower_bound(first),
                     port_boundaries_.upper_bound(std::max(first, range["last"].number())));
    }

    std::vector<Probe> probes;
    for (const Probe& destination : destinations) {
        for (const Value& proto : share["protos"].items()) {
            for (const auto port : ports) {
                probes.push_back({destination.ipv4, destination.address, proto.text(),
                                  static_cast<std::uint16_t>(port)});
            }
        }
    }
    return probes;
}

std::optional<Obstacle> Firewall::obstacle_to(const Value& share) const {
    std::optional<Obstacle> partial;
    for (const Probe& probe : probes_for(share)) {
        for (const auto& [name, table] : tables_) {
            if (table.family != "inet" && table.family != (probe.ipv4 ? "ip" : "ip6")) continue;
            for (const auto& [chain, policy_drops] : table.hooked_chains) {
                auto obstacle = Walk(name, table, probe).from(chain, policy_drops);
                if (obstacle && obstacle->for_all_clients) return obstacle;
                if (!partial) partial = std::move(obstacle);
            }
        }
    }
    return partial;
}

}  // namespace circuit::cli
