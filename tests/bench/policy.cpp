// SPDX-License-Identifier: GPL-2.0-or-later
// How the cost of a policy grows with its size. docs/policy.md has the figures.
#include <malloc.h>

#include <array>
#include <random>
#include <stdexcept>

#include <benchmark/benchmark.h>
#include <fmt/core.h>

#include "circuit/policy/load.hpp"

namespace circuit::policy {
namespace {

constexpr unsigned vm_count = 200;
constexpr unsigned team_count = 20;
constexpr unsigned set_count = 20;

Policy must_load(const std::vector<Source>& sources) {
    auto result = parse(sources);
    if (!result.policy) throw std::runtime_error(result.policy.error().front().to_string());
    return *result.policy;
}

// A flow, with the text that it points to.
struct Call {
    std::string vm;
    Address to;
    std::vector<std::string> names;
    std::uint16_t port = 443;
};

// A site of 200 VMs in 20 teams, with ten kinds of rule in equal parts.
class Site {
  public:
    explicit Site(unsigned rule_count) {
        for (unsigned vm = 0; vm < vm_count; ++vm) {
            text += fmt::format("vm.{}.tags = 'team{}'\n", vm_name(vm), vm % team_count);
        }
        for (unsigned set = 0; set < set_count; ++set) {
            text += fmt::format("set.s{}.elements = [", set);
            for (unsigned host = 1; host <= 50; ++host) {
                text += fmt::format("'172.16.{}.{}',", set, host);
            }
            text += "]\n";
        }
        text += "[chain.out]\nhook = 'output'\npolicy = 'reject'\n";
        for (unsigned rule = 0; rule < rule_count; ++rule) add_rule(rule);
        text += "[chain.web]\n[[chain.web.rule]]\ndport = [80, 443]\nverdict = 'accept'\n";
    }

    // Three of four are meant for some rule. The fourth goes elsewhere, and mostly past them all.
    std::vector<Call> calls(std::size_t count) {
        std::vector<Call> chosen;
        while (chosen.size() < count) {
            chosen.push_back(hits_[below(hits_.size())]);
            if (chosen.size() % 4 == 0) {
                chosen.back().to =
                    Address::from_v4({203, 0, 113, static_cast<std::uint8_t>(below(256))});
                chosen.back().names = {"www.elsewhere.example"};
                chosen.back().port = 443;
            }
        }
        return chosen;
    }

    std::string text;

  private:
    static std::string vm_name(unsigned vm) { return fmt::format("app{}-{}", vm % team_count, vm); }
    unsigned below(std::size_t count) { return random_() % count; }

    void add_rule(unsigned rule) {
        const unsigned vm = below(vm_count);
        const unsigned set = below(set_count);
        const auto network = fmt::format("10.{}.{}", below(256), below(256));
        const auto port = static_cast<std::uint16_t>(1024 + below(60'000));
        const auto by_name = fmt::format("from = 'vm:{}'\n", vm_name(vm));
        const auto by_tag = fmt::format("from = 'tag:team{}'\n", vm % team_count);
        const auto by_pattern = fmt::format("from = 'vm:app{}-*'\n", vm % team_count);
        const std::array<std::string, 10> kinds{
            fmt::format("{}to = '{}.7'\nproto = 'tcp'\ndport = {}", by_name, network, port),
            fmt::format("{}to = '{}.0/24'\ndport = [80, 443]", by_tag, network),
            fmt::format("to = '{}.0/28'", network),
            fmt::format("{}to = 'api{}.example'\ndport = 443", by_name, rule),
            fmt::format("{}to = '*.zone{}.example'", by_pattern, rule),
            fmt::format("{}to = '@s{}'\ndport = {}", by_tag, set, port),
            fmt::format("{}dport = '{}-{}'", by_name, port, port + 20),
            fmt::format("{}to = '2001:db8:{:x}::/48'\nproto = 'tcp'", by_tag, rule),
            fmt::format("dport = {}\nlog = true", port),
            fmt::format("{}to = '{}.0/24'", by_pattern, network)};
        const unsigned kind = rule % kinds.size();
        const char* verdict = kind == 2 || kind == 8 ? "verdict = 'drop'" : "verdict = 'accept'";
        text += fmt::format("[[chain.out.rule]]\n{}\n{}\n", kinds[kind],
                            kind == 9 ? "jump = 'web'" : verdict);

        std::string to = network + ".7";
        if (kind == 5) to = fmt::format("172.16.{}.9", set);
        if (kind == 7) to = fmt::format("2001:db8:{:x}::1", rule);
        Call call{vm_name(vm), Address::parse(to).value_or(Address()), {}};
        if (kind == 3) call.names = {fmt::format("api{}.example", rule)};
        if (kind == 4) call.names = {fmt::format("a.zone{}.example", rule)};
        if (kind == 0 || kind == 5 || kind == 6 || kind == 8) call.port = port;
        hits_.push_back(call);
    }

    std::mt19937 random_{1};
    std::vector<Call> hits_;  // one for each rule
};

void decide(benchmark::State& state) {
    Site site(state.range(0));
    const Policy policy = must_load({{"site.toml", site.text}});
    const auto calls = site.calls(4096);
    const Environment environment{{Address::from_v4({192, 0, 2, 1})}};
    const Address source = Address::from_v4({198, 51, 100, 1});
    std::size_t next = 0;
    double by_rule = 0;
    for ([[maybe_unused]] const auto iteration : state) {
        const Call& call = calls[next++ % calls.size()];
        const Flow flow{Hook::output, Protocol::tcp, {call.vm, source}, {"", call.to}, call.port};
        by_rule += policy.decide(flow, environment, {Time(), call.names}).index ? 1 : 0;
    }
    state.counters["by_rule"] = {by_rule, benchmark::Counter::kAvgIterations};
}
BENCHMARK(decide)->Arg(10)->Arg(100)->Arg(1000)->Arg(10'000);

std::size_t heap_in_use() {
    const auto heap = mallinfo2();
    return heap.uordblks + heap.hblkhd;
}

// One set of addresses, prefixes of both families and names, in equal parts.
void load_set(benchmark::State& state) {
    std::string text =
        "chain.out = {hook = 'output', rule = {to = '@big', verdict = 'drop'}}\n"
        "set.big.elements = [\n";
    for (std::int64_t i = 0; i < state.range(0); i += 4) {
        text += fmt::format(
            "'10.{0}.{1}.1', '11.{0}.{1}.0/24', '2001:db8:{2:x}::/48', 'h{2}.example',\n",
            i / 4 / 256, i / 4 % 256, i / 4);
    }
    const std::vector<Source> sources{{"set.toml", text + "]"}};
    std::size_t kept = 0;
    for ([[maybe_unused]] const auto iteration : state) {
        const auto before = heap_in_use();
        const Policy policy = must_load(sources);
        kept = heap_in_use() - before;
    }
    state.counters["bytes_per_element"] =
        static_cast<double>(kept) / static_cast<double>(state.range(0));
}
BENCHMARK(load_set)->Arg(1000)->Arg(10'000)->Arg(100'000)->Unit(benchmark::kMillisecond);

}  // namespace
}  // namespace circuit::policy

BENCHMARK_MAIN();
