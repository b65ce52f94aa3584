// SPDX-License-Identifier: GPL-2.0-or-later
#include "operator/model/policy_checker.hpp"

#include <algorithm>

#include "operator/model/limits.hpp"

namespace circuit::control {

using policy::Hook;
using policy::Verdict;

// A rule that a reload leaves unchanged keeps its bucket, so reloading hands out no tokens.
void PolicyChecker::policy_changed(const policy::Policy& earlier) {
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

policy::Decision PolicyChecker::decide(Check check, const policy::Flow& flow,
                                       std::span<const std::string> names) {
    policy::Moment moment{platform_.policy_time(), names};
    const policy::Environment& environment = directory_.environment(
        flow.hook == Hook::output ? directory_.proxy_for(flow.from.vm) : proxy_peer);
    if (check == Check::again) {
        return directory_.policy().decide_again(flow, environment, moment);
    }
    moment.take_token = [this](policy::RuleIndex rule, const policy::RateLimit& limit) {
        return rules_.at(rule).bucket.take(rate_of(limit), platform_.now());
    };
    auto decision = directory_.policy().decide(flow, environment, moment);
    for (const policy::RuleIndex rule : decision.matched) add_hits(rule, 1);
    return decision;
}

Ruling PolicyChecker::outgoing(Check check, PeerId caller, Protocol protocol, const Address& source,
                               const Endpoint& destination,
                               const std::vector<std::string>& kept_names) {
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

    const auto cache = dns_caches_.find(caller);
    if (cache == dns_caches_.end()) return {decide(check, flow, kept_names), callee};
    const bool first = check == Check::first;
    auto names = cache->second.names(destination.address, first ? platform_.now() : Instant::min());
    names.insert(names.end(), kept_names.begin(), kept_names.end());
    Ruling ruling{decide(check, flow, names), callee};
    if (ruling.decision.verdict == Verdict::accept) {
        cache->second.touch(destination.address);
        if (kept_names.empty()) ruling.names = names_to_keep(flow, std::move(names));
    }
    return ruling;
}

// A guest decides how many names an address has, and each of its circuits would hold them all.
std::vector<std::string> PolicyChecker::names_to_keep(const policy::Flow& flow,
                                                      std::vector<std::string> names) {
    if (names.size() <= limits::dns_names_per_circuit) return names;
    const auto enough = std::find_if(names.rbegin(), names.rend(), [&](const std::string& name) {
        return decide(Check::again, flow, {&name, 1}).verdict == Verdict::accept;
    });
    if (enough != names.rend()) return {*enough};
    return {names.end() - limits::dns_names_per_circuit, names.end()};
}

policy::Decision PolicyChecker::incoming(Check check, Protocol protocol, const Address& client,
                                         const policy::Endpoint& vm, std::uint16_t host_port) {
    return decide(check, {Hook::input, protocol, {{}, client}, vm, host_port});
}

policy::Decision PolicyChecker::binding(Check check, PeerId vm, Protocol protocol,
                                        const Endpoint& host) {
    const Vm& binder = directory_.vms().at(vm);
    const Address own = address_toward(binder.addresses, host.address, true).value_or(Address());
    return decide(check, {Hook::bind, protocol, {binder.name, own}, {{}, host.address}, host.port});
}

void PolicyChecker::note_answer(PeerId vm, Protocol protocol, const Address& source,
                                const DnsAnswer& answer) {
    constexpr std::uint16_t dns_port = 53;
    // Without names: a server that only a name opens could otherwise vouch for any other address.
    const policy::Flow asking{Hook::output,
                              protocol,
                              {directory_.vms().at(vm).name, source},
                              {{}, answer.server},
                              dns_port};
    if (decide(Check::again, asking).verdict != Verdict::accept) return;

    const Instant expires =
        platform_.now() +
        std::clamp(std::chrono::seconds(answer.ttl_s), limits::dns_ttl_least, limits::dns_ttl_most);
    const auto note = [&](const std::string& name) {
        if (!directory_.policy().wants_name(name)) return;
        for (const Address& address : answer.addresses) {
            dns_caches_[vm].note(address, name, expires);
            platform_.remember(SavedName{vm, address, name, expires});
        }
    };
    for (const std::string& alias : answer.aliases) note(alias);
    note(answer.name);
}

void PolicyChecker::save(std::vector<SavedRecord>& records) const {
    for (const auto& entry : dns_caches_) {
        entry.second.for_each([&](const Address& address, const std::string& name, Instant time) {
            records.emplace_back(SavedName{entry.first, address, name, time});
        });
    }
}

void PolicyChecker::restore(const SavedName& saved) {
    if (!directory_.vms().contains(saved.vm)) return;
    dns_caches_[saved.vm].note(saved.address, saved.name, saved.expires);
}

policy::World PolicyChecker::world() const {
    policy::World world{platform_.policy_time(), directory_.environment()};
    for (const auto& [id, vm] : directory_.vms()) world.running_vms[vm.name] = vm.addresses;
    world.names_told = [this](std::string_view vm, const Address& address) {
        const auto cache = dns_caches_.find(directory_.named(vm).value_or(proxy_peer));
        if (cache == dns_caches_.end()) return std::vector<std::string>();
        return cache->second.names(address, platform_.now());
    };
    world.environment_of = [this](std::string_view vm) {
        return directory_.environment(directory_.proxy_for(vm));
    };
    world.is_live = true;
    return world;
}

}  // namespace circuit::control
