// SPDX-License-Identifier: GPL-2.0-or-later
#include "read_chains.hpp"

#include <fmt/core.h>

#include "circuit/policy/text.hpp"
#include "limits.hpp"
#include "read_ports.hpp"
#include "read_selector.hpp"

namespace circuit::policy {
namespace {

const Vocabulary chain_keys{"key", {"hook", "policy", "rule"}};
const Vocabulary rule_keys{"key",
                           {"name", "from", "to", "proto", "dport", "verdict"},
                           {"jump", "limit", "expires", "log", "congestion", "transport"}};
// Each of these lists its words in the order of its enumeration.
const Vocabulary hooks{"hook", {"forward", "output"}, {"input", "bind"}};
const Vocabulary protocols{"protocol", {"tcp", "udp"}};
const Vocabulary verdicts{"verdict", {"accept", "reject", "drop"}, {"return"}};

// What all files say about one chain.
struct Draft {
    Chain chain;
    Position position;
    std::optional<Hook> hook;
    bool hook_attempted = false;  // if so and there is none, that has been reported
    std::vector<const Node*> rules;
};

class ChainReader {
  public:
    ChainReader(Reader& reader, Model& model)
        : reader_(reader), report_(reader.report()), model_(model), selectors_(reader, model) {}

    void declare(const Node& node) {
        const auto name = reader_.identifier(node.key, node.key_position, "chain name");
        if (!name) return;
        const auto [entry, is_new] = draft_by_name_.emplace(*name, drafts_.size());
        if (is_new) {
            drafts_.emplace_back().chain.name = *name;
            drafts_.back().position = node.key_position;
        }
        Draft& draft = drafts_[entry->second];

        const auto fields = reader_.fields(node, chain_keys);
        const Node* hook = fields.find("hook");
        draft.hook_attempted |= hook != nullptr || fields.has_refused_key();
        if (hook != nullptr && reader_.set_once("hook of chain " + quote(*name), *hook)) {
            attach(entry->second, *hook);
        }
        const Node* policy = fields.find("policy");
        if (policy != nullptr && reader_.set_once("policy of chain " + quote(*name), *policy)) {
            draft.chain.policy = keyword<Verdict>(*policy, verdicts);
        }
        if (const Node* rules = fields.find("rule")) {
            for (const Node& rule : reader_.items(*rules, MayBeEmpty::yes)) {
                if (++rule_count_ == limits::rules + 1) {
                    report_.error(rule.position, fmt::format("more than {} rules", limits::rules));
                }
                draft.rules.push_back(&rule);
            }
        }
    }

    // Rules are read last, since a later file may be the one that gives their chain its hook.
    void finish() {
        if (rule_count_ > limits::rules) return;
        for (Draft& draft : drafts_) {
            if (!draft.hook_attempted) report_missing_hook(draft);
            for (const Node* rule : draft.rules) {
                draft.chain.rules.push_back(read_rule(*rule, draft));
            }
        }
        for (Draft& draft : drafts_) model_.chains.push_back(std::move(draft.chain));
    }

  private:
    template <typename Enum>
    std::optional<Enum> keyword(const Node& node, const Vocabulary& words) {
        const auto index = reader_.keyword(node, words);
        return index ? std::optional(static_cast<Enum>(*index)) : std::nullopt;
    }

    void attach(std::size_t index, const Node& node) {
        const auto hook = keyword<Hook>(node, hooks);
        if (!hook) return;
        drafts_[index].hook = hook;
        const auto [holder, is_free] = model_.hooks.emplace(*hook, index);
        if (is_free) return;
        const Draft& other = drafts_[holder->second];
        report_.error(node.position,
                      fmt::format("hook {} already has chain {} at {}; add the rules to that chain",
                                  quote(to_string(*hook)), quote(other.chain.name),
                                  report_.describe(other.position)));
    }

    void report_missing_hook(const Draft& draft) {
        Words hooked;
        for (const auto& [hook, index] : model_.hooks) {
            hooked.emplace_back(drafts_[index].chain.name);
        }
        const auto close = nearest(draft.chain.name, hooked);
        report_.error(draft.position,
                      close ? fmt::format("unknown chain {}; did you mean {}?",
                                          quote(draft.chain.name), quote(*close))
                            : fmt::format(R"(chain {} needs hook = "forward" or "output"; )"
                                          "a chain without a hook is not supported yet",
                                          quote(draft.chain.name)));
    }

    Rule read_rule(const Node& node, const Draft& draft) {
        const auto fields = reader_.fields(node, rule_keys);
        Rule rule;
        rule.label = fmt::format("{}#{}", draft.chain.name, draft.chain.rules.size() + 1);
        if (const Node* name = fields.find("name")) {
            // A rule's name is only ever shown, so it may be any text.
            if (const auto text = reader_.text(*name)) {
                auto label = printable(*text);
                if (reader_.check_name(label, name->position, "rule name"))
                    rule.label = std::move(label);
            }
        }

        if (const Node* verdict = fields.find("verdict")) {
            rule.verdict = keyword<Verdict>(*verdict, verdicts).value_or(Verdict::reject);
        } else if (!fields.has_refused_key()) {
            report_.error(node.position,
                          R"(the rule has no verdict; add verdict = "accept", "reject" or "drop")");
        }

        const bool accepts = rule.verdict == Verdict::accept;
        if (const Node* from = fields.find("from")) {
            rule.from = selectors_.read(*from, {SelectorUse::Side::from, draft.hook, accepts});
        }
        if (const Node* to = fields.find("to")) {
            rule.to = selectors_.read(*to, {SelectorUse::Side::to, draft.hook, accepts});
        }
        if (const Node* proto = fields.find("proto")) {
            for (const Node& item : reader_.items(*proto, MayBeEmpty::no)) {
                if (const auto protocol = keyword<Protocol>(item, protocols)) {
                    rule.protocols.push_back(*protocol);
                }
            }
        }
        if (const Node* dport = fields.find("dport")) rule.ports = read_ports(*dport, reader_);
        return rule;
    }

    Reader& reader_;
    Report& report_;
    Model& model_;
    SelectorReader selectors_;
    std::vector<Draft> drafts_;  // in the order that model_.chains will have
    std::map<std::string, std::size_t> draft_by_name_;
    std::size_t rule_count_ = 0;
};

}  // namespace

void read_chains(const std::vector<const Node*>& sections, Reader& reader, Model& model) {
    ChainReader chains(reader, model);
    for (const Node* section : sections) {
        for (const Node& chain : reader.entries(*section)) chains.declare(chain);
    }
    chains.finish();
}

}  // namespace circuit::policy
