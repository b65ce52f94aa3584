// SPDX-License-Identifier: GPL-2.0-or-later
#include "operator/judge.hpp"

#include <algorithm>

#include "operator/limits.hpp"

namespace circuit::control {

using policy::Hook;
using policy::Verdict;

// A rule that a reload leaves unchanged keeps its bucket, so reloading hands out no tokens.
void Judge::policy_changed(const policy::Policy& earlier) {
    const auto identity = [](const policy::RuleInfo& rule) {
        return rule.chain + '\n' + rule.text;
    };
    std::map<std::string, TokenBucket> buckets;
    for (std::size_t index = 0; index < rules_.size(); ++index) {
        const auto& rule = earlier.rules()[index];
        if (rule.limit) buckets.emplace(identity(rule), rules_[index].bucket);
    }
    const auto& rules = directory_.policy().rules();
    rules_.assign(rules.size(), {});
    for (std::size_t index = 0; index < rules.size(); ++index) {
        if (!rules[index].limit) continue;
        const auto kept = buckets.find(identity(rules[index]));
        if (kept != buckets.end()) rules_[index].bucket = kept->second;
    }
}

policy::Decision Judge::decide(Occasion occasion, const policy::Flow& flow,
                               std::span<const std::string> names) {
    policy::Moment moment{outlet_.policy_time(), names};
    const policy::Environment& environment = directory_.environment(
        flow.hook == Hook::output ? directory_.proxy_for(flow.from.vm) : proxy_peer);
    if (occasion == Occasion::again) {
        return directory_.policy().decide_again(flow, environment, moment);
    }
    moment.take_token = [this](policy::RuleIndex rule, const policy::RateLimit& limit) {
        return rules_.at(rule).bucket.take(rate_of(limit), outlet_.now());
    };
    auto decision = directory_.policy().decide(flow, environment, moment);
    for (const policy::RuleIndex rule : decision.matched) add_hits(rule, 1);
    return decision;
}

Ruling Judge::outgoing(Occasion occasion, PeerId caller, Protocol protocol, const Address& source,
                       const Endpoint& destination, const std::vector<std::string>& kept_names) {
    // A VM that is down is judged as if it ran, so a caller that is refused cannot tell which.
    policy::Flow flow{Hook::forward,
                      protocol,
                      {directory_.vms().at(caller).name, source},
                      {directory_.name_at(destination.address), destination.address},
                      destination.port};
    auto callee = directory_.holder_of(destination.address);
    if (!callee && !directory_.is_for_vms(destination.address)) {
        flow.hook = Hook::output;
        callee = directory_.vms().at(caller).proxy;
    }

    const auto book = books_.find(caller);
    if (book == books_.end()) return {decide(occasion, flow, kept_names), callee};
    const bool first = occasion == Occasion::first;
    auto names = book->second.names(destination.address, first ? outlet_.now() : Instant::min());
    names.insert(names.end(), kept_names.begin(), kept_names.end());
    Ruling ruling{decide(occasion, flow, names), callee};
    if (ruling.decision.verdict == Verdict::accept) {
        book->second.touch(destination.address);
        if (kept_names.empty()) ruling.names = names_to_keep(flow, std::move(names));
    }
    return ruling;
}

// A guest decides how many names an address has, and each of its circuits would hold them all.
std::vector<std::string> Judge::names_to_keep(const policy::Flow& flow,
                                              std::vector<std::string> names) {
    if (names.size() <= limits::dns_names_per_circuit) return names;
    const auto enough = std::find_if(names.rbegin(), names.rend(), [&](const std::string& name) {
        return decide(Occasion::again, flow, {&name, 1}).verdict == Verdict::accept;
    });
    if (enough != names.rend()) return {*enough};
    return {names.end() - limits::dns_names_per_circuit, names.end()};
}

policy::Decision Judge::incoming(Occasion occasion, Protocol protocol, const Address& client,
                                 const policy::Endpoint& vm, std::uint16_t host_port) {
    return decide(occasion, {Hook::input, protocol, {{}, client}, vm, host_port});
}

policy::Decision Judge::binding(Occasion occasion, PeerId vm, Protocol protocol,
                                const Endpoint& host) {
    const Vm& binder = directory_.vms().at(vm);
    const Address own = address_toward(binder.addresses, host.address, true).value_or(Address());
    return decide(occasion,
                  {Hook::bind, protocol, {binder.name, own}, {{}, host.address}, host.port});
}

void Judge::note_answer(PeerId vm, Protocol protocol, const Address& source,
                        const DnsAnswer& answer) {
    constexpr std::uint16_t dns_port = 53;
    // Without names: a server that only a name opens could otherwise vouch for any other address.
    const policy::Flow asking{Hook::output,
                              protocol,
                              {directory_.vms().at(vm).name, source},
                              {{}, answer.server},
                              dns_port};
    if (decide(Occasion::again, asking).verdict != Verdict::accept) return;

    const Instant expires = outlet_.now() + std::clamp(std::chrono::seconds(answer.ttl_s),
                                                       limits::dns_ttl_least, limits::dns_ttl_most);
    const auto note = [&](const std::string& name) {
        if (!directory_.policy().wants_name(name)) return;
        for (const Address& address : answer.addresses) {
            books_[vm].note(address, name, expires);
            outlet_.remember(SavedName{vm, address, name, expires});
        }
    };
    for (const std::string& alias : answer.aliases) note(alias);
    note(answer.name);
}

void Judge::save(std::vector<SavedRecord>& records) const {
    for (const auto& entry : books_) {
        entry.second.for_each([&](const Address& address, const std::string& name, Instant time) {
            records.emplace_back(SavedName{entry.first, address, name, time});
        });
    }
}

void Judge::restore(const SavedName& saved) {
    if (!directory_.vms().contains(saved.vm)) return;
    books_[saved.vm].note(saved.address, saved.name, saved.expires);
}

policy::World Judge::world() const {
    policy::World world{outlet_.policy_time(), directory_.environment()};
    for (const auto& [id, vm] : directory_.vms()) world.running_vms[vm.name] = vm.addresses;
    world.names_told = [this](std::string_view vm, const Address& address) {
        const auto book = books_.find(directory_.named(vm).value_or(proxy_peer));
        if (book == books_.end()) return std::vector<std::string>();
        return book->second.names(address, outlet_.now());
    };
    world.environment_of = [this](std::string_view vm) {
        return directory_.environment(directory_.proxy_for(vm));
    };
    world.is_live = true;
    return world;
}

}  // namespace circuit::control
