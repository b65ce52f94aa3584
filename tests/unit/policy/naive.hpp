// SPDX-License-Identifier: GPL-2.0-or-later
// A policy as lists of words, and the manual's reading of it: every rule in turn, with no index.
// It shares nothing with the library but addresses and plain values.
#pragma once

#include <fnmatch.h>

#include <algorithm>
#include <map>
#include <string>
#include <vector>

#include "circuit/policy/flow.hpp"

namespace circuit::policy::naive {

using Words = std::vector<std::string>;

struct Rule {
    Words from;
    Words to;
    std::string proto;
    std::vector<PortRange> ports;
    std::string verdict;  // empty for a jump
    std::size_t target = 0;
    std::optional<Time> expires;
    bool limited = false;
    bool log = false;
};

struct Policy {
    Hook hook = Hook::output;  // of the first chain
    Verdict policy = Verdict::accept;
    std::map<std::string, std::string> tags;  // by pattern
    std::map<std::string, Words> sets;
    std::vector<std::vector<Rule>> chains;  // "c0", "c1", ...

    [[nodiscard]] std::string toml() const {
        const auto list = [](const Words& words) {
            std::string text = "[";
            for (const auto& word : words) text += "'" + word + "', ";
            return text + "]\n";
        };
        std::string text;
        for (const auto& [pattern, tag] : tags)
            text += "vm.'" + pattern + "'.tags = " + list({tag});
        for (const auto& [name, words] : sets) text += "set." + name + ".elements = " + list(words);
        for (std::size_t chain = 0; chain < chains.size(); ++chain) {
            const auto name = "chain.c" + std::to_string(chain);
            text += "[" + name + "]\n";
            if (chain == 0) {
                text += "hook = '" + std::string(to_string(hook)) + "'\n";
                text += "policy = '" + std::string(to_string(policy)) + "'\n";
            }
            for (const Rule& rule : chains[chain]) {
                Words ports;
                for (const auto& range : rule.ports) ports.push_back(range.to_string());
                text += "[[" + name + ".rule]]\n";
                if (!rule.from.empty()) text += "from = " + list(rule.from);
                if (!rule.to.empty()) text += "to = " + list(rule.to);
                if (!rule.proto.empty()) text += "proto = '" + rule.proto + "'\n";
                if (!ports.empty()) text += "dport = " + list(ports);
                if (rule.expires) text += "expires = " + to_string(*rule.expires) + "\n";
                if (rule.limited) text += "limit = '1/second'\n";
                if (rule.log) text += "log = true\n";
                text += rule.verdict.empty() ? "jump = 'c" + std::to_string(rule.target) + "'\n"
                                             : "verdict = '" + rule.verdict + "'\n";
            }
        }
        return text;
    }
};

class Reading {
  public:
    Reading(const Policy& policy, const Flow& flow, const Address& host, const Moment& moment)
        : policy_(policy), flow_(flow), moment_(moment) {
        const Address& to = flow.to.address;
        to_host_ = flow.hook == Hook::output && (to == host || to.is_loopback());
        closed_ = to_host_ || (flow.hook == Hook::output && to.is_link_local());
    }

    Decision decide() && {
        if (walk(0, false)) return decision_;
        decision_.verdict = policy_.policy;
        decision_.rule = "c0#policy";
        if (closed_ && decision_.verdict == Verdict::accept) {
            decision_.verdict = Verdict::reject;
            decision_.rule = to_host_ ? "builtin:host" : "builtin:link-local";
        }
        return decision_;
    }

  private:
    static bool like(const std::string& pattern, std::string_view text) {
        return !text.empty() && fnmatch(pattern.c_str(), std::string(text).c_str(), 0) == 0;
    }

    [[nodiscard]] Words without_sets(const Words& words) const {
        Words plain;
        for (const auto& word : words) {
            const auto more = word[0] == '@' ? policy_.sets.at(word.substr(1)) : Words{word};
            plain.insert(plain.end(), more.begin(), more.end());
        }
        return plain;
    }

    [[nodiscard]] bool is(const std::string& word, const Endpoint& end) const {
        const bool is_destination = &end == &flow_.to;
        if (word == "host") return is_destination && (to_host_ || flow_.hook == Hook::bind);
        if (word.starts_with("vm:")) return like(word.substr(3), end.vm);
        if (word.starts_with("tag:")) {
            return std::any_of(policy_.tags.begin(), policy_.tags.end(), [&](const auto& table) {
                return table.second == word.substr(4) && like(table.first, end.vm);
            });
        }
        if (const auto prefix = Prefix::parse(word)) return prefix->contains(end.address);
        return is_destination && flow_.hook == Hook::output &&
               std::any_of(moment_.names.begin(), moment_.names.end(),
                           [&](const std::string& name) { return like(word, name); });
    }

    [[nodiscard]] bool selects(const Words& words, const Endpoint& end) const {
        const auto plain = without_sets(words);
        return words.empty() || std::any_of(plain.begin(), plain.end(),
                                            [&](const std::string& word) { return is(word, end); });
    }

    [[nodiscard]] bool names_destination(const Rule& rule) const {
        for (const auto& word : without_sets(rule.to)) {
            if (!is(word, flow_.to)) continue;
            if (word == "host") return true;
            const auto prefix = Prefix::parse(word);
            if (prefix &&
                (to_host_ ? prefix->host_bits() == 0 : prefix->address().is_link_local())) {
                return true;
            }
        }
        return false;
    }

    [[nodiscard]] bool matches(const Rule& rule, RuleIndex index, bool named) const {
        const auto has_port = [this](const PortRange& range) { return range.contains(flow_.port); };
        return (!rule.expires || moment_.now < *rule.expires) &&
               (rule.proto.empty() || rule.proto == to_string(flow_.protocol)) &&
               (rule.ports.empty() ||
                std::any_of(rule.ports.begin(), rule.ports.end(), has_port)) &&
               selects(rule.from, flow_.from) && selects(rule.to, flow_.to) &&
               (!closed_ || rule.verdict != "accept" || named || names_destination(rule)) &&
               (!rule.limited || moment_.take_token(index, {}));
    }

    // Whether the chain decides.
    bool walk(std::size_t chain, bool named) {
        RuleIndex first = 0;
        for (std::size_t earlier = 0; earlier < chain; ++earlier)
            first += policy_.chains[earlier].size();
        for (RuleIndex i = 0; i < policy_.chains[chain].size(); ++i) {
            const Rule& rule = policy_.chains[chain][i];
            if (!matches(rule, first + i, named)) continue;
            decision_.matched.push_back(first + i);
            decision_.log |= rule.log;
            if (rule.expires) {
                decision_.expires =
                    std::min(decision_.expires.value_or(Time::max()), *rule.expires);
            }
            if (rule.verdict == "return") return false;
            if (rule.verdict.empty()) {
                if (walk(rule.target, named || names_destination(rule))) return true;
                continue;
            }
            for (const auto verdict : {Verdict::accept, Verdict::reject, Verdict::drop}) {
                if (rule.verdict == to_string(verdict)) decision_.verdict = verdict;
            }
            decision_.rule = "c" + std::to_string(chain) + "#" + std::to_string(i + 1);
            decision_.index = first + i;
            return true;
        }
        return false;
    }

    const Policy& policy_;
    const Flow& flow_;
    const Moment& moment_;
    bool to_host_ = false;
    bool closed_ = false;
    Decision decision_;
};

}  // namespace circuit::policy::naive
