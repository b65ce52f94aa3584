// SPDX-License-Identifier: GPL-2.0-or-later
#include "decide.hpp"

#include <algorithm>
#include <numeric>
#include <utility>

namespace circuit::policy {
namespace {

using Outcome = Step::Outcome;

// The proxy connects from the host, so these would be within a guest's reach if a broad rule
// could open them.
enum class Guard : std::uint8_t { none, host, link_local };

bool is_host(const Address& address, const Environment& environment) {
    const auto& own = environment.host_addresses;
    return address.is_loopback() || address.is_unspecified() ||
           std::find(own.begin(), own.end(), address) != own.end();
}

bool is_outgoing(Hook hook) { return hook == Hook::forward || hook == Hook::output; }

Guard guard_of(const Flow& flow, const Environment& environment) {
    if (!is_outgoing(flow.hook)) return Guard::none;
    if (flow.hook == Hook::forward && !flow.to.vm.empty()) return Guard::none;
    if (is_host(flow.to.address, environment)) return Guard::host;
    return flow.to.address.is_link_local() ? Guard::link_local : Guard::none;
}

// One flow on its way through the chains.
class Evaluation {
  public:
    Evaluation(const Model& model, const Flow& flow, const Environment& environment,
               const Moment& moment, Check check, std::vector<Step>* steps)
        : model_(model),
          flow_(flow),
          environment_(environment),
          moment_(moment),
          check_(check),
          steps_(steps),
          guard_(guard_of(flow, environment)),
          from_(model.atoms_of(flow.from)),
          to_(model.atoms_of(flow.to)) {
        if (guard_ == Guard::host || flow.hook == Hook::bind) to_.push_back(Catalog::host);
        if (guard_ != Guard::none) naming_ = naming_atoms();
        if (flow.hook == Hook::output) {
            for (const auto& name : moment.names) model.catalog.find_name(name, to_);
        }
        model.catalog.complete(from_);
        model.catalog.complete(to_);
    }

    Decision decide() && {
        if (const char* label = builtin_refusal()) return {Verdict::reject, label};
        const auto chain = model_.chain_on(flow_.hook);
        const auto decider = chain ? walk(*chain, 0, false) : std::nullopt;
        Decision decision = decider ? decision_of(*decider) : fallback();
        for (const RuleIndex index : matched_) {
            decision.log |= model_.rule_infos[index].log;
            const auto& expires = model_.rules[index].expires;
            if (expires && (!decision.expires || expires < decision.expires)) {
                decision.expires = expires;
            }
        }
        decision.matched = std::move(matched_);
        return decision;
    }

  private:
    // What singles out the guarded destination, and does not merely cover it. A DNS name never
    // does, since whoever runs its zone chooses the address.
    [[nodiscard]] Atoms naming_atoms() const {
        const Address& address = flow_.to.address;
        unsigned shortest = address.is_v4() ? 16 : 10;
        if (guard_ == Guard::host) shortest = Prefix(address).length();
        Atoms atoms;
        for (const Atom atom : to_) {
            const auto& entry = model_.catalog[atom];
            if (atom == Catalog::host ||
                (entry.kind == Catalog::Kind::prefix && entry.prefix.length() >= shortest)) {
                atoms.push_back(atom);
            }
        }
        model_.catalog.complete(atoms);
        return atoms;
    }

    // The label of what rejects the flow whatever the rules say, or null.
    [[nodiscard]] const char* builtin_refusal() const {
        if (model_.deny_all) return "builtin:no-policy";
        const Address& to = flow_.to.address;
        if (is_outgoing(flow_.hook) && (to.is_multicast() || to.is_broadcast())) {
            return "builtin:multicast";
        }
        if (flow_.hook == Hook::forward) return nullptr;
        const Address& outside = flow_.hook == Hook::input ? flow_.from.address : to;
        if (flow_.hook != Hook::bind && model_.is_vm_address(outside) &&
            !is_host(outside, environment_)) {
            return "builtin:vm-range";
        }
        const std::string_view vm = flow_.hook == Hook::input ? flow_.to.vm : flow_.from.vm;
        return model_.unlinked_vms.contains(vm) ? "builtin:uplink" : nullptr;
    }

    [[nodiscard]] Decision fallback() const {
        auto decision = model_.fallback(flow_.hook);
        if (decision.verdict != Verdict::accept || guard_ == Guard::none) return decision;
        return {Verdict::reject, guard_ == Guard::host ? "builtin:host" : "builtin:link-local"};
    }

    [[nodiscard]] Decision decision_of(RuleIndex index) const {
        const RuleInfo& info = model_.rule_infos[index];
        Decision decision{model_.rules[index].verdict().value_or(Verdict::reject), info.label,
                          index};
        if (flow_.hook == Hook::output && flow_.protocol == Protocol::tcp) {
            decision.congestion = info.congestion;
            decision.transport = info.transport;
        }
        return decision;
    }

    // `named`: a jump on the way here named the guarded destination.
    [[nodiscard]] Outcome test(RuleIndex index, bool named) const {
        const Rule& rule = model_.rules[index];
        if (rule.expired(moment_.now)) return Outcome::expired;
        if (!selects(rule.from, from_)) return Outcome::other_source;
        if (!selects(rule.to, to_)) return Outcome::other_destination;
        if (!rule.protocols.has(flow_.protocol)) return Outcome::other_protocol;
        if (!rule.range_of(flow_.port)) return Outcome::other_port;
        if (guard_ != Guard::none && rule.action == Action::accept && !named &&
            !intersects(rule.to, naming_)) {
            return Outcome::destination_closed;
        }
        const auto& limit = model_.rule_infos[index].limit;
        const bool over = limit && check_ == Check::first && moment_.take_token &&
                          !moment_.take_token(index, *limit);
        return over ? Outcome::over_limit : Outcome::matched;
    }

    [[nodiscard]] std::vector<RuleIndex> candidates(std::uint32_t chain) const {
        if (steps_ == nullptr) return model_.sieves[chain].candidates(from_, to_, flow_.port);
        std::vector<RuleIndex> all(model_.chains[chain].rule_count);
        std::iota(all.begin(), all.end(), model_.chains[chain].first_rule);
        return all;
    }

    // The rule that decides, or nothing if the chain returns.
    //
    // Nobody knows any more which way a limited rule went for an open flow. So it is then taken
    // whichever way does the flow most good: accepting is best, and returning beats a refusal.
    std::optional<RuleIndex> walk(std::uint32_t chain, unsigned depth, bool named) {
        std::optional<std::pair<std::size_t, RuleIndex>> way_out;  // a limited return
        for (const RuleIndex index : candidates(chain)) {
            const Outcome outcome = test(index, named);
            if (steps_ != nullptr) steps_->push_back({index, depth, outcome});
            if (outcome != Outcome::matched) continue;

            const Rule& rule = model_.rules[index];
            const bool may_pass = check_ == Check::again && model_.rule_infos[index].limit;
            const std::size_t mark = matched_.size();
            if (rule.action == Action::return_ && may_pass) {
                way_out = {mark, index};
                continue;
            }
            matched_.push_back(index);
            if (rule.action == Action::return_) return std::nullopt;

            const auto decider =
                rule.action == Action::jump
                    ? walk(rule.target, depth + 1, named || intersects(rule.to, naming_))
                    : std::optional(index);
            if (!decider) continue;
            if (model_.rules[*decider].action == Action::accept) return decider;
            if (may_pass) {
                matched_.resize(mark);
                continue;
            }
            if (!way_out) return decider;
            matched_.resize(way_out->first);
            matched_.push_back(way_out->second);
            break;
        }
        return std::nullopt;
    }

    const Model& model_;
    const Flow& flow_;
    const Environment& environment_;
    const Moment& moment_;
    Check check_;
    std::vector<Step>* steps_;
    Guard guard_;
    Atoms from_;
    Atoms to_;
    Atoms naming_;
    std::vector<RuleIndex> matched_;
};

}  // namespace

Decision evaluate(const Model& model, const Flow& flow, const Environment& environment,
                  const Moment& moment, Check check, std::vector<Step>* steps) {
    return Evaluation(model, flow, environment, moment, check, steps).decide();
}

}  // namespace circuit::policy
