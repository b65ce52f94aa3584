// SPDX-License-Identifier: GPL-2.0-or-later
// A flat list cannot skip steps. So a jump narrows the rules of its chain to the clients and ports
// that it matched, and a return takes those that it matched out of the rules after it.
#include "flatten.hpp"

#include <algorithm>

#include "limits.hpp"
#include "spans.hpp"

namespace circuit::policy {
namespace {

// Every pair of one of these clients and one of these ports.
struct Box {
    Spans sources;
    Spans ports;

    [[nodiscard]] bool empty() const { return sources.empty() || ports.empty(); }
    [[nodiscard]] std::size_t size() const { return sources.size() + ports.size(); }
};
using Region = std::vector<Box>;  // disjoint

// The VM that the list is for.
struct Target {
    Atoms atoms;
    Time now;
};

Box everything(bool v4) {
    return {{span_of(Prefix(v4 ? Address::from_v4({}) : Address(), 0))},
            {{all_ports.first, all_ports.last}}};
}

InputRule step_for(const Box& box, bool v4, Protocol protocol) {
    InputRule step;
    step.sources = prefixes_of(box.sources, v4);
    step.protocol = protocol;
    for (const auto& [first, last] : box.ports) {
        step.ports.push_back({static_cast<std::uint16_t>(first), static_cast<std::uint16_t>(last)});
    }
    return step;
}

class Flattener {
  public:
    Flattener(const Model& model, std::vector<InputRule>& steps) : model_(model), steps_(steps) {}

    // Without a `target`, makes a list that is at least as large as that of any.
    void add(const Target* target, bool v4, Protocol protocol) {
        target_ = target;
        v4_ = v4;
        protocol_ = protocol;
        if (const auto chain = model_.chain_on(Hook::input)) walk(*chain, {everything(v4)});
    }

    [[nodiscard]] std::optional<RuleIndex> overflow() const { return overflow_; }

  private:
    void walk(std::uint32_t chain, Region region) {
        const ChainInfo& info = model_.chains[chain];
        for (RuleIndex index = info.first_rule; index < info.first_rule + info.rule_count;
             ++index) {
            const Rule& rule = model_.rules[index];
            if (!rule.protocols.has(protocol_)) continue;
            if (target_ != nullptr &&
                (rule.expired(target_->now) || !selects(rule.to, target_->atoms))) {
                continue;
            }
            const Box wanted = box_of(rule);
            Region hit;
            for (const Box& box : region) {
                work_ += box.size() + wanted.size();
                Box common{intersection(box.sources, wanted.sources),
                           intersection(box.ports, wanted.ports)};
                if (!common.empty()) {
                    emit(common, index);
                    hit.push_back(std::move(common));
                }
                if (overflows(index)) return;
            }
            if (overflows(index)) return;
            if (hit.empty()) continue;
            if (rule.action == Action::jump) {
                walk(rule.target, std::move(hit));
            } else if (rule.action == Action::return_) {
                region = without(region, wanted);
                const bool might_not_match =
                    target_ == nullptr && (rule.expires || !rule.to.empty());
                if (might_not_match) region.insert(region.end(), hit.begin(), hit.end());
            }
        }
    }

    bool overflows(RuleIndex index) {
        if (target_ == nullptr && !overflow_ &&
            (steps_.size() > limits::input_steps || work_ > limits::input_work)) {
            overflow_ = index;
        }
        return overflow_.has_value();
    }

    static Region without(const Region& region, const Box& taken) {
        Region rest;
        for (const Box& box : region) {
            Box same_clients{intersection(box.sources, taken.sources), box.ports};
            if (same_clients.empty() || intersection(box.ports, taken.ports).empty()) {
                rest.push_back(box);
                continue;
            }
            same_clients.ports = difference(box.ports, taken.ports);
            Box other_clients{difference(box.sources, taken.sources), box.ports};
            if (!same_clients.empty()) rest.push_back(std::move(same_clients));
            if (!other_clients.empty()) rest.push_back(std::move(other_clients));
        }
        return rest;
    }

    Box box_of(const Rule& rule) {
        Box box = everything(v4_);
        if (!rule.from.empty()) {
            Spans sources;
            for (const Atom atom : rule.from) add_sources(atom, sources);
            box.sources = merged(std::move(sources));
        }
        if (!rule.ports.empty()) box.ports.clear();
        for (const auto [first, last] : rule.ports) box.ports.push_back({first, last});
        work_ += rule.ports.size();
        return box;
    }

    void add_sources(Atom atom, Spans& sources) {
        ++work_;
        const auto& entry = model_.catalog[atom];
        if (entry.kind == Catalog::Kind::prefix && entry.prefix.is_v4() == v4_) {
            sources.push_back(span_of(entry.prefix));
        }
        for (const Atom element : entry.elements) add_sources(element, sources);
    }

    void emit(const Box& box, RuleIndex index) {
        const RuleInfo& info = model_.rule_infos[index];
        InputRule step = step_for(box, v4_, protocol_);
        work_ += step.sources.size();
        if (step.sources.empty()) return;
        step.limit = info.limit;
        step.log = info.log;
        step.verdict = model_.rules[index].verdict();
        step.index = index;
        step.label = info.label;
        steps_.push_back(std::move(step));
    }

    const Model& model_;
    std::vector<InputRule>& steps_;
    const Target* target_ = nullptr;
    bool v4_ = true;
    Protocol protocol_ = Protocol::tcp;
    std::size_t work_ = 0;  // addresses and port ranges handled
    std::optional<RuleIndex> overflow_;
};

}  // namespace

std::optional<RuleIndex> find_input_overflow(const Model& model) {
    std::vector<InputRule> steps;
    Flattener flattener(model, steps);
    for (const bool v4 : {true, false}) {
        for (const auto protocol : {Protocol::tcp, Protocol::udp}) {
            flattener.add(nullptr, v4, protocol);
        }
    }
    return flattener.overflow();
}

std::vector<InputRule> flatten_input(const Model& model, std::string_view vm,
                                     std::span<const Address> addresses, Time now) {
    std::vector<InputRule> steps;
    Flattener flattener(model, steps);
    for (const bool v4 : {true, false}) {
        const auto address = std::find_if(addresses.begin(), addresses.end(),
                                          [v4](const Address& own) { return own.is_v4() == v4; });
        if (address == addresses.end()) continue;
        Target target{model.atoms_of({vm, *address}), now};
        model.catalog.complete(target.atoms);

        const bool closed = model.deny_all || model.unlinked_vms.contains(vm);
        const Decision last =
            closed
                ? Decision{Verdict::reject, model.deny_all ? "builtin:no-policy" : "builtin:uplink"}
                : model.fallback(Hook::input);
        for (const auto protocol : {Protocol::tcp, Protocol::udp}) {
            if (!closed) flattener.add(&target, v4, protocol);
            steps.push_back(step_for(everything(v4), v4, protocol));
            steps.back().verdict = last.verdict;
            steps.back().label = last.rule;
        }
    }
    return steps;
}

}  // namespace circuit::policy
