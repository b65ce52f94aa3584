// SPDX-License-Identifier: GPL-2.0-or-later
// The engine against a naive reading, on random policies. RC_PARAMS overrides the seed and count.
#include <cstdlib>
#include <random>

#include <gtest/gtest.h>
#include <rapidcheck.h>

#include "naive.hpp"
#include "support.hpp"

namespace circuit::policy {
namespace {

using naive::Words;
using namespace std::chrono_literals;

// Few and overlapping, so that rules meet, and with a value on each side of every edge.
const Words members{"vm:a1",         "vm:b",        "vm:a*",          "vm:?1",        "vm:*",
                    "tag:red",       "tag:blue",    "host",           "192.0.2.1",    "127.0.0.1",
                    "0.0.0.0/0",     "::/0",        "192.0.2.0/24",   "192.0.2.0/25", "192.0.2.128",
                    "2001:db8::/32", "2001:db8::7", "169.254.0.0/16", "169.0.0.0/8",  "10.9.0.0/31",
                    "a.example",     "*.example",   "*.a.example"};
const Words vms{"a1", "a2", "b", "b1", "other"};
const Words outside{"192.0.2.1",   "192.0.2.127", "192.0.2.128", "192.0.2.129", "127.0.0.1",
                    "169.254.1.1", "203.0.113.1", "2001:db8::7", "2001:db8::8", "2001:db9::1"};
const Words vm_addresses{"10.9.0.1", "10.9.0.2"};
const std::vector<Words> answers{{}, {"a.example"}, {"x.a.example"}, {"example", "b.example"}};
const std::vector<PortRange> ranges{{22, 22},  {80, 80},     {79, 81},    {1, 1023},
                                    {60, 200}, {1024, 9000}, {443, 65535}};
const std::vector<std::uint16_t> ports{1, 22, 59, 79, 80, 82, 200, 201, 443, 1024, 9001, 65535};
const Address host = ip("192.0.2.1");
constexpr Time epoch{2'000'000'000s};

// Shrinks toward zero, which is why the callers make zero the plainest choice.
std::size_t below(std::size_t count) {
    return *rc::gen::resize(rc::kNominalSize, rc::gen::inRange<std::size_t>(0, count));
}

template <typename Value>
std::vector<Value> some_of(const std::vector<Value>& values, std::size_t most) {
    std::vector<Value> chosen(below(most + 1));
    for (auto& value : chosen) value = values[below(values.size())];
    return chosen;
}

naive::Rule random_rule(const naive::Policy& policy, std::size_t chain) {
    Words selectors = members;
    selectors.insert(selectors.end(), {"@s", "@s", "@t", "@t"});
    naive::Rule rule;
    rule.from = some_of(selectors, 2);
    rule.to = some_of(selectors, 2);
    rule.proto = Words{"", "", "tcp", "udp"}[below(4)];
    rule.ports = some_of(ranges, 2);
    const std::size_t later_chains = policy.chains.size() - chain - 1;
    rule.verdict =
        Words{"accept", "reject", "drop", "return", "", ""}[below(later_chains > 0 ? 6 : 4)];
    if (rule.verdict.empty()) rule.target = chain + 1 + below(later_chains);
    if (below(5) == 4) rule.expires = epoch + std::chrono::seconds(below(3));
    const bool may_limit =
        policy.hook != Hook::input || (!rule.verdict.empty() && rule.verdict != "return");
    rule.limited = may_limit && below(5) == 4;
    rule.log = below(5) == 4;
    return rule;
}

naive::Policy random_policy(Hook hook) {
    naive::Policy policy;
    policy.hook = hook;
    policy.policy = static_cast<Verdict>(below(3));
    policy.tags = {{"a*", "red"}, {"b", "red"}, {"*1", "blue"}};
    policy.sets = {{"s", some_of(members, 4)}, {"t", some_of(members, 4)}};
    policy.chains.resize(1 + below(4));
    for (std::size_t chain = 0; chain < policy.chains.size(); ++chain) {
        for (auto count = below(16); count > 0; --count) {
            policy.chains[chain].push_back(random_rule(policy, chain));
        }
    }
    return policy;
}

Hook random_hook() { return static_cast<Hook>(below(4)); }

// The nth request for a token is granted unless bit n of `refusals` is set.
Moment with_tokens(Moment moment, std::uint64_t refusals, unsigned& requests) {
    requests = 0;
    moment.take_token = [refusals, &requests](RuleIndex, const RateLimit&) {
        return (refusals >> (requests++ % 64) & 1) == 0;
    };
    return moment;
}

// Calls `check` with many flows for `hook`.
void for_flows(Hook hook, const std::function<void(const Flow&, const Moment&)>& check) {
    std::minstd_rand random(below(1'000'000) + 1);
    const auto any = [&](const auto& values) -> const auto& {
        return values[random() % values.size()];
    };
    for (int count = 0; count < 30; ++count) {
        const Endpoint vm{any(vms), ip(any(vm_addresses))};
        Flow flow{
            hook, static_cast<Protocol>(random() % 2), vm, {"", ip(any(outside))}, any(ports)};
        if (hook == Hook::forward) flow.to = {any(vms), ip(any(vm_addresses))};
        if (hook == Hook::input) {
            std::swap(flow.from, flow.to);
            if (!flow.from.address.is_v4()) flow.to.address = ip("fd00::1");
        }
        check(flow, {epoch + std::chrono::seconds(random() % 3), any(answers)});
    }
}

class Property : public ::testing::Test {
  protected:
    static void SetUpTestSuite() { setenv("RC_PARAMS", "seed=20240229 max_success=150", 0); }

    static void holds(const std::function<void()>& property) { EXPECT_TRUE(rc::check(property)); }
};

TEST_F(Property, DecisionsAreThoseOfANaiveReading) {
    holds([] {
        const auto written = random_policy(random_hook());
        RC_LOG(written.toml());
        const auto policy = valid(written.toml());
        const auto refusals = below(256);
        for_flows(written.hook, [&](const Flow& flow, const Moment& when) {
            unsigned wanted_requests = 0;
            const auto naive_moment = with_tokens(when, refusals, wanted_requests);
            const auto wanted = naive::Reading(written, flow, host, naive_moment).decide();
            unsigned requests = 0;
            const auto got = policy.decide(flow, {{host}}, with_tokens(when, refusals, requests));
            RC_ASSERT(got.rule == wanted.rule);
            RC_ASSERT(got == wanted);
            RC_ASSERT(requests == wanted_requests);
            RC_ASSERT(
                policy.trace(flow, {{host}}, with_tokens(when, refusals, requests)).decision ==
                wanted);
        });
    });
}

TEST_F(Property, AnOpenFlowSurvivesIfAnyStateOfTheLimitsWouldAcceptIt) {
    holds([] {
        const auto written = random_policy(random_hook());
        RC_LOG(written.toml());
        const auto policy = valid(written.toml());
        for_flows(written.hook, [&](const Flow& flow, const Moment& when) {
            bool acceptable = false;
            unsigned requests = 0;
            unsigned most = 0;
            for (std::uint64_t refusals = 0; !acceptable && refusals >> most == 0; ++refusals) {
                const auto moment = with_tokens(when, refusals, requests);
                acceptable =
                    naive::Reading(written, flow, host, moment).decide().verdict == Verdict::accept;
                most = std::max(most, requests);
            }
            const auto again =
                policy.decide_again(flow, {{host}}, with_tokens(when, ~0ULL, requests));
            RC_ASSERT((again.verdict == Verdict::accept) == acceptable);
            RC_ASSERT(requests == 0U);
        });
    });
}

// What a firewall would make of `steps`.
Decision first_match(const std::vector<InputRule>& steps, const Flow& flow) {
    Decision decision;
    for (const InputRule& step : steps) {
        const auto has_client = [&](const Prefix& prefix) {
            return prefix.contains(flow.from.address);
        };
        const auto has_port = [&](const PortRange& range) { return range.contains(flow.port); };
        if (step.protocol != flow.protocol ||
            std::none_of(step.sources.begin(), step.sources.end(), has_client) ||
            std::none_of(step.ports.begin(), step.ports.end(), has_port)) {
            continue;
        }
        if (step.index) decision.matched.push_back(*step.index);
        decision.log |= step.log;
        if (!step.verdict) continue;
        decision.verdict = *step.verdict;
        decision.rule = step.label;
        decision.index = step.index;
        break;
    }
    return decision;
}

TEST_F(Property, TheFlatInputRulesDecideAsTheChainsDo) {
    holds([] {
        const auto written = random_policy(Hook::input);
        RC_LOG(written.toml());
        const auto policy = valid(written.toml());
        for_flows(Hook::input, [&](const Flow& flow, const Moment& when) {
            auto wanted = policy.decide(flow, {{host}}, when);
            wanted.expires.reset();
            const auto steps = policy.input_rules(flow.to.vm, {&flow.to.address, 1}, when.now);
            RC_ASSERT(first_match(steps, flow) == wanted);
        });
    });
}

TEST_F(Property, ARuleThatIsCalledShadowedNeverMatches) {
    int shadows = 0;
    holds([&shadows] {
        const auto written = random_policy(random_hook());
        RC_LOG(written.toml());
        const auto result = parse_text(written.toml());
        const auto policy = valid(result);
        const auto warnings = lines(result.warnings);
        for (auto at = warnings.find("shadowed"); at != std::string::npos; ++shadows) {
            at = warnings.find("shadowed", at + 1);
        }
        for_flows(written.hook, [&](const Flow& flow, const Moment& when) {
            for (const RuleIndex index : policy.decide(flow, {{host}}, when).matched) {
                const auto claim = '"' + policy.rules()[index].label + "\" never matches: it is";
                RC_ASSERT(warnings.find(claim) == std::string::npos);
            }
        });
    });
    EXPECT_GT(shadows, 0);
}

}  // namespace
}  // namespace circuit::policy
