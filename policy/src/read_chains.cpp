// SPDX-License-Identifier: GPL-2.0-or-later
#include "read_chains.hpp"

#include <algorithm>

#include <fmt/core.h>

#include "circuit/policy/text.hpp"
#include "flatten.hpp"
#include "jumps.hpp"
#include "limits.hpp"
#include "read_rule.hpp"
#include "shadows.hpp"

namespace circuit::policy {
namespace {

const Vocabulary chain_keys{"key", {"hook", "policy", "rule"}};
// Each of these lists its words in the order of its enumeration.
const Vocabulary hook_words{"hook", {"forward", "output", "input", "bind"}};
const Vocabulary verdicts{"verdict", {"accept", "reject", "drop"}};

// What all files say about one chain, besides its ChainInfo.
struct Draft {
    Position position;
    bool hook_attempted = false;  // if so and there is none, that has been reported
    bool has_own_table = false;   // it is more than a name in the headers of rules
    bool is_jumped_to = false;
    const Node* policy = nullptr;
    std::vector<RuleDraft> rules;
};

class ChainReader {
  public:
    ChainReader(Reader& reader, Model& model)
        : reader_(reader), report_(reader.report()), model_(model) {}

    void declare(const Node& node) {
        const auto name = reader_.identifier(node.key, node.key_position, "chain name");
        if (!name || too_large_) return;
        const auto [entry, is_new] = chain_by_name_.emplace(*name, drafts_.size());
        if (is_new) {
            model_.chains.emplace_back().name = *name;
            drafts_.emplace_back().position = node.key_position;
            if (exceeds(drafts_.size(), limits::chains, "chains", node.key_position)) return;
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
            model_.chains[entry->second].policy = keyword<Verdict>(*policy, verdicts);
            draft.policy = policy;
        }
        const Node* rules = fields.find("rule");
        draft.has_own_table |= rules == nullptr || rules->key_position.line != node.position.line;
        if (rules == nullptr) return;
        for (const Node& rule : reader_.items(*rules, MayBeEmpty::yes)) {
            if (exceeds(++rule_count_, limits::rules, "rules", rule.position)) return;
            draft.rules.push_back({rule.position, reader_.fields(rule, rule_keys), {}});
        }
    }

    // Rules are read last, since a later file may be the one that gives their chain its hook.
    void finish(SelectorReader& selectors, std::optional<Time> now) {
        if (too_large_) return;
        link();
        model_.rules.reserve(rule_count_);
        model_.rule_infos.reserve(rule_count_);
        for (std::size_t index = 0; index < drafts_.size(); ++index) {
            ChainInfo& chain = model_.chains[index];
            if (!drafts_[index].hook_attempted) check_hookless(index);
            if (chain.hook && !chain.policy) chain.policy = default_verdict(*chain.hook);
            chain.first_rule = model_.rules.size();
            for (const RuleDraft& rule : drafts_[index].rules) {
                read_rule(rule, chain, links_[index].hooks, reader_, selectors, model_);
                positions_.push_back(rule.position);
            }
        }
        // A rule with a mistake has lost conditions, and a loop would never end.
        if (report_.failed()) return;
        index_rules();
        warn_of_dead_rules(now);
        if (const auto rule = find_input_overflow(model_)) {
            report_.error(positions_[*rule],
                          fmt::format("from here the input hook is too large for nftables (over {} "
                                      "rules or {} address ranges); use fewer jumps and returns",
                                      limits::input_steps, limits::input_work));
        }
    }

  private:
    template <typename Enum>
    std::optional<Enum> keyword(const Node& node, const Vocabulary& words) {
        const auto index = reader_.keyword(node, words);
        return index ? std::optional(static_cast<Enum>(*index)) : std::nullopt;
    }

    bool exceeds(std::size_t count, std::size_t limit, std::string_view noun, const Position& at) {
        too_large_ = count > limit;
        if (too_large_) report_.error(at, fmt::format("more than {} {}", limit, noun));
        return too_large_;
    }

    void attach(std::uint32_t index, const Node& node) {
        const auto hook = keyword<Hook>(node, hook_words);
        if (!hook) return;
        model_.chains[index].hook = hook;
        auto& holder = model_.hooks[static_cast<std::size_t>(*hook)];
        if (!holder) {
            holder = index;
            return;
        }
        report_.error(node.position,
                      fmt::format("hook {} already has chain {} at {}; add the rules to that chain",
                                  quote(to_string(*hook)), quote(model_.chains[*holder].name),
                                  report_.describe(drafts_[*holder].position)));
    }

    void link() {
        links_.resize(drafts_.size());
        for (std::size_t index = 0; index < drafts_.size(); ++index) {
            const ChainInfo& chain = model_.chains[index];
            ChainLinks& links = links_[index];
            links.name = chain.name;
            links.rule_count = drafts_[index].rules.size();
            if (chain.hook) links.hooks.add(*chain.hook);
            for (RuleDraft& rule : drafts_[index].rules) {
                const Node* jump = rule.fields.find("jump");
                if (jump == nullptr) continue;
                rule.target = read_target(*jump);
                if (rule.target) links.jumps.push_back({*rule.target, jump->position});
            }
        }
        trace_jumps(links_, report_);
    }

    std::optional<std::uint32_t> read_target(const Node& jump) {
        const auto name = reader_.text(jump);
        if (!name) return std::nullopt;
        const auto entry = chain_by_name_.find(fold(*name));
        if (entry == chain_by_name_.end()) {
            Words names;
            for (const auto& chain : model_.chains) names.emplace_back(chain.name);
            report_.error(jump.position,
                          fmt::format("unknown chain {}; {}", quote(*name),
                                      suggest_or(*name, names, "define it in a [chain] table")));
            has_lost_jump_ = true;
            return std::nullopt;
        }
        if (model_.chains[entry->second].hook) {
            report_.error(jump.position,
                          fmt::format("chain {} has a hook, so a jump to it could make a loop; "
                                      "jump to a chain without one",
                                      quote(entry->first)));
            return std::nullopt;
        }
        drafts_[entry->second].is_jumped_to = true;
        return entry->second;
    }

    void check_hookless(std::size_t index) {
        const Draft& draft = drafts_[index];
        const auto name = quote(model_.chains[index].name);
        if (draft.policy != nullptr) {
            report_.error(draft.policy->key_position,
                          fmt::format("chain {} has a policy but no hook; add a hook, or end the "
                                      "chain with a rule that has only a verdict",
                                      name));
            return;
        }
        if (!links_[index].hooks.empty() || has_lost_jump_) return;
        if (const auto close = misspelling_of(index)) {
            report_.error(draft.position,
                          fmt::format("unknown chain {}; did you mean {}?", name, quote(*close)));
        } else {
            report_.warning(draft.position,
                            fmt::format("chain {} is never reached, so its rules never match; give "
                                        "it a hook, or jump to it from a chain that is reached",
                                        name));
        }
    }

    // A slip in the header of a rule makes a new chain, and the rule would be lost in it.
    std::optional<std::string_view> misspelling_of(std::size_t index) {
        const Draft& draft = drafts_[index];
        if (draft.has_own_table || draft.is_jumped_to || ++searches_ > limits::diagnostics) {
            return std::nullopt;
        }
        Words reached;
        for (const ChainLinks& links : links_) {
            if (!links.hooks.empty()) reached.push_back(links.name);
        }
        return nearest(links_[index].name, reached);
    }

    void index_rules() {
        for (const ChainInfo& chain : model_.chains) {
            model_.sieves.emplace_back(
                std::span(model_.rules).subspan(chain.first_rule, chain.rule_count),
                chain.first_rule);
        }
        for (const Rule& rule : model_.rules) {
            if (rule.expires) model_.expiries.push_back(*rule.expires);
        }
        std::sort(model_.expiries.begin(), model_.expiries.end());
    }

    void warn_of_dead_rules(std::optional<Time> now) {
        ShadowFinder shadows(model_);
        for (std::uint32_t chain = 0; chain < drafts_.size(); ++chain) {
            const bool on_output = links_[chain].hooks.has(Hook::output);
            RuleIndex index = model_.chains[chain].first_rule;
            for (const RuleDraft& draft : drafts_[chain].rules) {
                if (report_.warnings_full()) return;
                const RuleInfo& info = model_.rule_infos[index];
                if (now && info.expires && *info.expires <= *now) {
                    report_.warning(draft.position,
                                    fmt::format("rule {} never matches: it expired at {}",
                                                quote(info.label), to_string(*info.expires)));
                } else if (const auto shadow = shadows.find(chain, index, on_output)) {
                    warn_of_shadow(index, *shadow);
                }
                ++index;
            }
        }
    }

    void warn_of_shadow(RuleIndex index, const Shadow& shadow) {
        report_.warning(
            positions_[index],
            fmt::format(
                "rule {} never matches{}: it is shadowed by {} at {}{}",
                quote(model_.rule_infos[index].label),
                shadow.except_guarded ? ", except for the host or a link-local address" : "",
                quote(model_.rule_infos[shadow.by].label), report_.describe(positions_[shadow.by]),
                shadow.by_several ? " and other rules" : ""));
    }

    Reader& reader_;
    Report& report_;
    Model& model_;
    std::vector<Draft> drafts_;  // one for each of model_.chains, as is links_
    std::vector<ChainLinks> links_;
    std::vector<Position> positions_;  // one for each of model_.rules
    std::map<std::string, std::uint32_t> chain_by_name_;
    std::size_t rule_count_ = 0;
    std::size_t searches_ = 0;
    bool too_large_ = false;
    bool has_lost_jump_ = false;  // the chain that it meant only seems unreached
};

}  // namespace

void read_chains(const std::vector<const Node*>& sections, std::optional<Time> now, Reader& reader,
                 SelectorReader& selectors, Model& model) {
    ChainReader chains(reader, model);
    for (const Node* section : sections) {
        for (const Node& chain : reader.entries(*section)) chains.declare(chain);
    }
    chains.finish(selectors, now);
}

}  // namespace circuit::policy
