// SPDX-License-Identifier: GPL-2.0-or-later
#include "operator/ports/table_plan.hpp"

#include <algorithm>

namespace circuit::control {
namespace {

using policy::PortRange;
using policy::Verdict;

AddressBytes last_of(const policy::Prefix& prefix) {
    AddressBytes last = prefix.address().bytes();
    for (unsigned bit = 0; bit < prefix.host_bits(); ++bit) {
        last.at(last.size() - 1 - bit / 8) |= 1U << (bit % 8);
    }
    return last;
}

// Both are sorted and disjoint.
std::vector<PortRange> overlap(const std::vector<PortRange>& a, const std::vector<PortRange>& b) {
    std::vector<PortRange> both;
    for (auto x = a.begin(), y = b.begin(); x != a.end() && y != b.end();) {
        const PortRange range{std::max(x->first, y->first), std::min(x->last, y->last)};
        if (range.first <= range.last) both.push_back(range);
        ++(x->last < y->last ? x : y);
    }
    return both;
}

}  // namespace

TablePlan TablePlanner::plan(const PortTable& table) {
    Draft draft;
    TablePlan& plan = draft.plan;
    for (const auto& [id, vm] : directory_.vms()) {
        if (plan.vms.size() == table_vms_max) break;
        if (vm.proxy != table.proxy()) continue;
        set_text(plan.vms.emplace_back(TableVm{vm.mark, {}}).name, vm.name);
    }
    // A network VM learns nothing of the shares that are not its business.
    std::set<const policy::Share*> in_use;
    for (const auto& [place, port] : table.ports()) in_use.insert(&table.share_of(port));
    for (const policy::Share& share : directory_.policy().shares()) {
        if (!in_use.contains(&share) &&
            !proxies_for(directory_.policy(), share).contains(table.proxy()))
            continue;
        for (const Protocol protocol : share.protocols) {
            for (const PortRange& range : share.ports) {
                plan.ports.push_back({range.first, range.last, number_of(protocol), {}});
            }
        }
    }
    if (plan.ports.size() > table_ports_max) plan.ports.resize(table_ports_max);

    // Ending a group's rules early is safe, since no match lets the client through.
    for (const auto& [group, ports] : groups(table)) {
        for (const Step* step : steps_of(group)) {
            if (add(draft, *step, group.address, overlap(step->ports, ports))) continue;
            plan.complete = false;
            break;
        }
    }
    return std::move(plan);
}

std::map<TablePlanner::Group, std::vector<PortRange>> TablePlanner::groups(
    const PortTable& table) const {
    std::map<Group, std::vector<PortRange>> all;
    for (const auto& [place, port] : table.ports()) {
        const bool ours = port.open || (port.reserved && port.error == 0);
        if (place.protocol != Protocol::tcp || !ours) continue;
        std::set<std::string> vms;
        if (port.reserved) {
            for (const std::string& name : table.share_of(port).vm_names) {
                if (directory_.proxy_for(name) == table.proxy()) vms.insert(name);
            }
        }
        for (const PeerId id : table.holders(port)) vms.insert(directory_.vms().at(id).name);
        if (vms.empty()) continue;

        auto& ranges = all[{!port.reserved, place.endpoint.address, {vms.begin(), vms.end()}}];
        const std::uint16_t number = place.endpoint.port;
        if (!ranges.empty() && ranges.back().last + 1 == number) {
            ranges.back().last = number;
        } else {
            ranges.push_back({number, number});
        }
    }
    return all;
}

const std::vector<TablePlanner::Step>& TablePlanner::steps_of(const std::string& vm) {
    const auto [known, is_new] = steps_.try_emplace(vm);
    std::vector<Step>& steps = known->second;
    if (!is_new) return steps;
    for (auto& rule : directory_.policy().input_rules(vm, directory_.addresses_for(vm), now_)) {
        if (rule.protocol != Protocol::tcp || !rule.verdict) continue;
        // Rates are the operator's. A refusal that has one may not apply, so later steps decide.
        const bool accepts = rule.verdict == Verdict::accept;
        if (rule.limit && !accepts) continue;

        Sources sources;
        sources.reserve(rule.sources.size());
        for (const auto& prefix : rule.sources) {
            sources.emplace_back(prefix.address().bytes(), last_of(prefix));
        }
        // The operator counts the clients that reach it.
        const std::uint64_t counter = !accepts && rule.index ? *rule.index + std::uint64_t{1} : 0;
        steps.push_back({&*sources_.insert(std::move(sources)).first, std::move(rule.ports),
                         flow_verdict(*rule.verdict), counter});
    }
    return steps;
}

// As far as the VMs' steps agree they are exact. Beyond that, a client that any step of any VM
// accepts is let through, and every VM would refuse what is left.
std::vector<const TablePlanner::Step*> TablePlanner::steps_of(const Group& group) {
    const auto& first = steps_of(group.vms.front());
    std::size_t agreed = first.size();
    for (const std::string& vm : group.vms) {
        const auto& own = steps_of(vm);
        const auto parting = std::mismatch(first.begin(), first.end(), own.begin(), own.end());
        agreed = std::min<std::size_t>(agreed, parting.first - first.begin());
    }

    std::vector<const Step*> steps;
    const auto add_all = [&](std::span<const Step> some, auto wanted) {
        for (const Step& step : some) {
            if (wanted(step.verdict == FlowVerdict::accept)) steps.push_back(&step);
        }
    };
    add_all(std::span(first).first(agreed), [](bool) { return true; });
    for (const std::string& vm : group.vms) {
        add_all(std::span(steps_of(vm)).subspan(agreed), [](bool accepts) { return accepts; });
    }
    add_all(std::span(first).subspan(agreed), [](bool accepts) { return !accepts; });
    while (!steps.empty() && steps.back()->verdict == FlowVerdict::accept) steps.pop_back();
    return steps;
}

bool TablePlanner::add(Draft& draft, const Step& step, const Address& address,
                       const std::vector<PortRange>& ports) {
    TablePlan& plan = draft.plan;
    const bool everywhere = address == Address();
    const bool v4 = Address(step.sources->front().first).is_v4();
    if (ports.empty() || (!everywhere && v4 != address.is_v4())) return true;
    if (plan.rules.size() + ports.size() > table_rules_max) return false;

    if (!draft.numbers.contains(step.sources)) {
        if (plan.sets.size() == table_sets_max ||
            draft.ranges + step.sources->size() > table_ranges_max) {
            return false;
        }
        auto& set = plan.sets.emplace_back();
        for (const auto& [first, last] : *step.sources) set.push_back({first, last});
        draft.ranges += set.size();
        draft.numbers[step.sources] = plan.sets.size();
    }
    for (const PortRange& range : ports) {
        plan.rules.push_back({address.bytes(), step.counter, draft.numbers.at(step.sources),
                              step.verdict, range.first, range.last,
                              everywhere ? port_every_address : 0U});
    }
    return true;
}

}  // namespace circuit::control
