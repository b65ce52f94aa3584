// SPDX-License-Identifier: GPL-2.0-or-later
// The operator's decisions on what VMs call.
#include "board.hpp"

namespace circuit::control {
namespace {

using testing::AllOf;
using testing::ElementsAre;
using testing::HasSubstr;

TEST_F(CoreTest, ConfigHasAddressesResolversRoutesAndRanges) {
    std::vector<std::string> settings;
    for (const auto& setting : board.directory().settings_of(a)) {
        settings.push_back(std::to_string(setting.kind) + " " +
                           Address(std::to_array(setting.address)).to_string() + "/" +
                           std::to_string(setting.prefix_length));
    }
    EXPECT_THAT(settings,
                ElementsAre("1 198.51.100.11/128", "3 192.0.2.53/128", "2 192.0.2.0/120",
                            "2 198.51.100.0/120", "2 2001:db8:1::/64", "4 198.51.100.0/120",
                            "4 2001:db8:1::/64", "4 203.0.113.13/128"));
    load("");
    EXPECT_EQ(take<circuit_msg_config>(a, CIRCUIT_MSG_CONFIG).count, settings.size());
}

TEST_F(CoreTest, UnknownVersionIsWelcomedWithAnError) {
    const PeerId d = board.add_vm(4, "d\n");
    greet(d, 99);
    EXPECT_EQ(take<circuit_msg_hello>(d, CIRCUIT_MSG_WELCOME).error, EPROTONOSUPPORT);
    say(d, call(d, outside));
    EXPECT_TRUE(sent[d].empty());
    EXPECT_EQ(board.peer(d).state, PeerState::incompatible);
    EXPECT_THAT(lines, ElementsAre(testing::Not(HasSubstr("\n"))));
}

TEST_F(CoreTest, SetUpsWaitForTheirLinkWhoseDomainsTheOperatorNames) {
    say(a, call(a, b_web));
    say(b, call(b, at("198.51.100.11", 80)));
    auto link = take<circuit_msg_link>(a, CIRCUIT_MSG_LINK_CREATE);
    EXPECT_EQ(link.peer_domain, 2);
    link.header.type = CIRCUIT_MSG_LINK_OFFER;
    link.peer_domain = 3;
    link.nonce = 5;
    say(a, link);
    const auto attach = take<circuit_msg_link>(b, CIRCUIT_MSG_LINK_ATTACH);
    EXPECT_EQ(attach.peer_domain, 1);
    EXPECT_EQ(attach.nonce, 5U);
    EXPECT_TRUE(sent[a].empty() && sent[b].empty());
    EXPECT_FALSE(offer(a, make_status(CIRCUIT_MSG_LINK_READY, link.id)));

    say(b, make_status(CIRCUIT_MSG_LINK_READY, link.id));
    EXPECT_EQ(take<circuit_msg_setup>(a, CIRCUIT_MSG_ROUTE).flags, CIRCUIT_SETUP_OWNER);
    EXPECT_EQ(take<circuit_msg_setup>(b, CIRCUIT_MSG_INTRODUCE).flags, 0);
    EXPECT_EQ(take<circuit_msg_setup>(b, CIRCUIT_MSG_ROUTE).link, link.id);
    EXPECT_EQ(take<circuit_msg_setup>(a, CIRCUIT_MSG_INTRODUCE).cookie, 77U);
}

constexpr const char* three_tiers = R"(
[vm.db]
address = ["198.51.100.20", "203.0.113.20"]
tags = "db"
[vm.cache]
tags = "db"
[[chain.forward.rule]]
name = "app"
from = "vm:a"
to = "tag:db"
verdict = "accept"
[[chain.forward.rule]]
from = "vm:c"
to = "tag:db"
verdict = "drop"
[[chain.forward.rule]]
to = "tag:db"
verdict = "reject"
)";

TEST_F(CoreTest, AVmThatIsDownIsJudgedByItsNameAndTags) {
    load(three_tiers + std::string("[[chain.forward.rule]]\nverdict = 'reject'"));
    sent.clear();
    for (const std::string vm : {"db", "cache"}) {
        for (const Address& address : board.directory().addresses_for(vm)) {
            EXPECT_EQ(rejection(a, call(a, {address, 5432})), EHOSTUNREACH);
            EXPECT_EQ(last_event().kind, EventKind::refuse);
            EXPECT_EQ(last_event().flow.value_or(Parties()).to.vm, vm);
            EXPECT_EQ(last_event().message, "VM \"" + vm + "\" is down");
            for (const std::string& to : {vm, address.to_string()}) {
                const auto why =
                    policy::explain(board.directory().policy(), {"a", to, Protocol::tcp, 5432},
                                    board.checker().world())
                        .value();
                EXPECT_EQ(why.decision.rule, "app");
                EXPECT_EQ(why.obstacle, last_event().message);
            }
        }
    }
}

TEST_F(CoreTest, ARefusedCallerCannotTellWhetherAVmIsDown) {
    load(three_tiers);
    const auto expect_refusals = [&] {
        sent.clear();
        EXPECT_EQ(rejection(b, call(b, at("198.51.100.20", 5432))), ECONNREFUSED);
        say(c, call(c, at("198.51.100.20", 5432)));
        EXPECT_TRUE(sent[c].empty());
    };
    expect_refusals();
    greet(board.add_vm(4, "db"));
    expect_refusals();
}

TEST_F(CoreTest, DatagramsForAVmThatIsDownFareAsItsCallsDo) {
    load(three_tiers);
    sent.clear();
    const auto verdict = [&](PeerId from) {
        auto setup = call(from, outside);
        setup.protocol = IPPROTO_UDP;
        setup.flags = CIRCUIT_SETUP_OUTSIDE;
        auto query = make_message<FlowMessage>(msg_flow_query);
        query.id = open(from, proxy_peer, setup).id;
        query.peer = at("203.0.113.20", 53).to_abi();
        say(proxy_peer, query);
        return take<FlowMessage>(proxy_peer, msg_flow_verdict).verdict;
    };
    EXPECT_EQ(verdict(a), FlowVerdict::unreachable);
    EXPECT_EQ(last_event().message, R"(VM "db" is down)");
    EXPECT_EQ(verdict(b), FlowVerdict::reject);
    EXPECT_EQ(verdict(c), FlowVerdict::drop);
}

TEST_F(CoreTest, ExplainAgreesOnAnAddressThatIsNoVms) {
    const auto why =
        policy::explain(board.directory().policy(), {"a", "198.51.100.99", Protocol::tcp, 80},
                        board.checker().world())
            .value();
    EXPECT_EQ(rejection(a, call(a, at("198.51.100.99", 80))), EHOSTUNREACH);
    EXPECT_EQ(why.decision.rule, "forward#policy");
    EXPECT_EQ(why.obstacle, last_event().message);
}

TEST_F(CoreTest, EachRefusalHasItsErrno) {
    EXPECT_EQ(rejection(a, call(a, at("198.51.100.12", 23))), ECONNREFUSED);
    EXPECT_EQ(rejection(a, call(a, at("198.51.100.99", 23))), ECONNREFUSED);
    EXPECT_EQ(rejection(a, call(a, at("198.51.100.99", 80))), EHOSTUNREACH);
    EXPECT_EQ(rejection(a, call(a, at("192.0.2.1", 80))), ECONNREFUSED);
    EXPECT_EQ(rejection(a, call(b, outside)), EADDRNOTAVAIL);
    board.channel_closed(b, {ENOTCONN, "left"});
    EXPECT_EQ(rejection(a, call(a, b_web)), EHOSTUNREACH);
    say(a, call(a, at("192.0.2.2", 25)));
    EXPECT_TRUE(sent[a].empty());

    const Counters& counters = board.peer(a).counters;
    EXPECT_THAT(
        (std::array{counters.rejected, counters.refused, counters.dropped, counters.violations}),
        ElementsAre(4, 2, 1, 1));
}

TEST_F(CoreTest, NothingIsAllowedWithoutAPolicy) {
    const auto setup = call(a, outside);
    board.set_policy(policy::Policy::deny_all());
    EXPECT_EQ(take<circuit_msg_config>(a, CIRCUIT_MSG_CONFIG).count, 0U);
    EXPECT_EQ(rejection(a, setup), EADDRNOTAVAIL);
}

TEST_F(CoreTest, MessagesOutOfPlaceAreViolations) {
    auto setup = call(a, outside);
    setup.protocol = IPPROTO_ICMP;
    EXPECT_FALSE(offer(a, setup));
    EXPECT_FALSE(offer(a, make_status(CIRCUIT_MSG_KILL, 1)));
    EXPECT_FALSE(offer(a, make_message<FlowMessage>(msg_flow_query)));
    EXPECT_FALSE(offer(a, make_message<circuit_msg_hello>(CIRCUIT_MSG_HELLO)));
    EXPECT_TRUE(offer(a, make_status(CIRCUIT_MSG_CLOSED, 12345)));
}

TEST_F(CoreTest, AViolationCostsOnlyTheOffenderItsLinks) {
    const auto lost = open(a, b);
    const auto kept = open(c, b);
    board.channel_closed(a, violation("nonsense").value());
    EXPECT_EQ(take(b, CIRCUIT_MSG_LINK_DOWN).id, lost.link);
    EXPECT_TRUE(sent[b].empty() && sent[c].empty());
    EXPECT_EQ(board.peer(a).state, PeerState::quarantined);
    EXPECT_EQ(board.peer(a).counters.violations, 1U);
    EXPECT_THAT(board.circuits(), ElementsAre(testing::Key(kept.id)));

    greet(a);
    sent.clear();
    EXPECT_NE(open(a, b).link, lost.link);
}

TEST_F(CoreTest, OnlyBothOfItsOwnEndsCloseACircuit) {
    const auto route = open(a, b);
    say(c, make_status(CIRCUIT_MSG_LINK_FAILED, route.link));
    for (const PeerId id : {c, a, a}) say(id, make_status(CIRCUIT_MSG_CLOSED, route.id));
    EXPECT_EQ(board.circuits().size(), 1U);
    say(b, make_status(CIRCUIT_MSG_CLOSED, route.id, ECONNRESET, CIRCUIT_STATUS_VIOLATION));
    EXPECT_TRUE(board.circuits().empty());
    EXPECT_EQ(board.peer(a).counters.violations, 1U);
}

TEST_F(CoreTest, AViolationCountsEvenIfItsLinkHasGone) {
    const auto route = open(a, b);
    say(a, make_status(CIRCUIT_MSG_LINK_FAILED, route.link));
    say(b, make_status(CIRCUIT_MSG_CLOSED, route.id, ECONNRESET, CIRCUIT_STATUS_VIOLATION));
    say(b, make_status(CIRCUIT_MSG_LINK_FAILED, route.link, ECONNRESET, CIRCUIT_STATUS_VIOLATION));
    EXPECT_EQ(board.totals().violations, 2U);
}

TEST_F(CoreTest, TheCircuitLimitBindsTheCallerAlone) {
    CircuitId last = 0;
    for (std::size_t count = 0; count < limits::circuits_per_vm; ++count) last = open(a, b).id;
    EXPECT_EQ(rejection(a, call(a, b_web)), ENOBUFS);
    EXPECT_EQ(rejection(a, call(a, outside)), ENOBUFS);
    EXPECT_EQ(board.peer(a).counters.limited, 2U);
    EXPECT_THAT(lines, ElementsAre(HasSubstr("circuits per VM")));
    open(b, a);
    // The callee's silence does not keep the allowance from coming back.
    say(a, make_status(CIRCUIT_MSG_CLOSED, last));
    open(a, b);
}

TEST_F(CoreTest, OneSidedClosesAreBoundedAtTheLaggardsCost) {
    const CircuitId draining = open(a, proxy_peer).id;
    say(a, make_status(CIRCUIT_MSG_CLOSED, draining));
    for (std::size_t count = 0; count < limits::closing_per_vm; ++count) {
        say(a, make_status(CIRCUIT_MSG_CLOSED, open(a, b).id));
    }
    EXPECT_EQ(take(b, CIRCUIT_MSG_KILL).id, draining + 1);
    EXPECT_EQ(board.circuits().size(), limits::closing_per_vm);
    EXPECT_TRUE(board.circuits().contains(draining));
}

TEST_F(CoreTest, ACalleeThatReadsNothingGetsNoNewLink) {
    open(a, b);
    backlogs[b] = limits::backlog_full;
    EXPECT_EQ(rejection(c, call(c, b_web)), ENOBUFS);
    open(a, b);
}

TEST_F(CoreTest, ALinkThatKeepsFailingIsLimitedForThatPairAlone) {
    for (int count = 0; count < limits::links_per_pair.burst; ++count) {
        say(b, make_status(CIRCUIT_MSG_LINK_FAILED, open(a, b).link));
        take(a, CIRCUIT_MSG_LINK_DOWN);
    }
    EXPECT_EQ(rejection(a, call(a, b_web)), ENOBUFS);
    open(a, c);
}

TEST_F(CoreTest, AnUnansweredLinkTimesOut) {
    say(a, call(a, b_web));
    const auto link = take<circuit_msg_link>(a, CIRCUIT_MSG_LINK_CREATE);
    for (int tick = 0; tick < limits::link_setup_ticks; ++tick) board.tick();
    EXPECT_EQ(take(a, CIRCUIT_MSG_LINK_DOWN).id, link.id);
    EXPECT_EQ(take(a, CIRCUIT_MSG_REJECT).error, EHOSTUNREACH);
    EXPECT_TRUE(sent[b].empty());
}

TEST_F(CoreTest, SetUpsWaitBrieflyForAProxyThatIsAway) {
    const auto route = open(a, proxy_peer);
    board.channel_closed(proxy_peer, {ENOTCONN, "left"});
    EXPECT_EQ(take(a, CIRCUIT_MSG_LINK_DOWN).id, route.link);

    say(a, call(a, outside));
    for (int tick = 0; tick < limits::proxy_wait_ticks; ++tick) board.tick();
    EXPECT_EQ(take(a, CIRCUIT_MSG_REJECT).error, ENETUNREACH);

    say(a, call(a, outside));
    board.tick();
    greet(proxy_peer);
    take<circuit_msg_hello>(proxy_peer, CIRCUIT_MSG_WELCOME);
    complete_link(a, proxy_peer);
    EXPECT_EQ(take<circuit_msg_setup>(a, CIRCUIT_MSG_ROUTE).cookie, 77U);
}

TEST_F(CoreTest, AReloadKillsWhatItRefusesEvenIfReportedClosed) {
    const auto refused = open(a, b);
    open(c, b);
    say(a, make_status(CIRCUIT_MSG_CLOSED, refused.id));
    load("[[chain.forward.rule]]\nfrom = 'vm:a'\nverdict = 'reject'\n");
    take<circuit_msg_config>(b, CIRCUIT_MSG_CONFIG);
    EXPECT_EQ(take(b, CIRCUIT_MSG_KILL).id, refused.id);
    EXPECT_TRUE(sent[b].empty());
    take(proxy_peer, msg_flows_stale);
}

TEST_F(CoreTest, EachOutsideUdpPeerGetsItsOwnVerdict) {
    auto setup = call(a, at("192.0.2.2", 25));
    setup.protocol = IPPROTO_UDP;
    setup.flags = CIRCUIT_SETUP_OUTSIDE;
    auto query = make_message<FlowMessage>(msg_flow_query);
    query.id = open(a, proxy_peer, setup).id;
    const auto verdict = [&](const Endpoint& peer) {
        query.peer = peer.to_abi();
        say(proxy_peer, query);
        return take<FlowMessage>(proxy_peer, msg_flow_verdict).verdict;
    };
    EXPECT_EQ(verdict(outside), FlowVerdict::accept);
    EXPECT_EQ(verdict(at("192.0.2.2", 25)), FlowVerdict::drop);
    EXPECT_EQ(verdict(at("192.0.2.1", 53)), FlowVerdict::reject);
    EXPECT_EQ(verdict(b_web), FlowVerdict::reject);
    EXPECT_EQ(verdict(at("198.51.100.99", 53)), FlowVerdict::unreachable);
}

TEST_F(CoreTest, UsageOfAProxiedCircuitIsTheProxysWord) {
    auto usage = make_message<circuit_msg_usage>(CIRCUIT_MSG_USAGE);
    usage.id = open(a, proxy_peer).id;
    board.request_usage();
    usage.received = 7;
    say(proxy_peer, usage);
    usage.sent = 1000;
    say(a, usage);
    EXPECT_FALSE(board.usage_complete());
    say(proxy_peer,
        make_status(CIRCUIT_MSG_USAGE_END, take(proxy_peer, CIRCUIT_MSG_USAGE_REQUEST).id));
    EXPECT_TRUE(board.usage_complete());
    EXPECT_EQ(board.circuits().at(usage.id).usage->sent, 7U);
}

// Rules of the output chain, from "output#2" on, before one that rejects the rest.
std::string output_rules(std::initializer_list<const char*> rules) {
    std::string text;
    for (const char* rule : rules) {
        text += std::string("[[chain.output.rule]]\nverdict = 'accept'\n") + rule + "\n";
    }
    return text + "[[chain.output.rule]]\nname = 'rest'\nverdict = 'reject'\n";
}

TEST_F(CoreTest, AReloadNeitherChargesNorRefillsARulesRate) {
    const auto policy = output_rules({"limit = '2/minute burst 2'"});
    load(policy);
    sent.clear();
    open(a, proxy_peer);
    EXPECT_EQ(hits("output#2"), 1U);
    EXPECT_EQ(load(policy), 0U);
    sent.clear();
    open(a, proxy_peer);
    EXPECT_EQ(load(policy), 0U) << "open circuits need no token";
    sent.clear();
    EXPECT_EQ(rejection(a, call(a, outside)), ECONNREFUSED);
    EXPECT_EQ(last_event().rule, "rest");
    elapsed += 30s;
    open(a, proxy_peer);
    EXPECT_EQ(hits("output#2"), 1U);
    EXPECT_EQ(hits("rest"), 1U);
}

TEST_F(CoreTest, AnExpiredRuleResetsItsCircuitsAndNoOthers) {
    load(output_rules({"from = 'vm:a'\nexpires = 2030-01-01T00:01:00Z", "from = 'vm:b'"}));
    sent.clear();
    const auto doomed = open(a, proxy_peer);
    open(b, proxy_peer);
    EXPECT_EQ(policy::to_string(board.next_expiry().value()), "2030-01-01T00:01:00Z");
    elapsed += 59s;
    board.clock_moved();
    EXPECT_TRUE(sent[a].empty() && sent[proxy_peer].empty());
    elapsed += 1s;
    board.clock_moved();
    EXPECT_EQ(take(a, CIRCUIT_MSG_KILL).id, doomed.id);
    EXPECT_TRUE(sent[b].empty());
    EXPECT_THAT(last_event().message, HasSubstr("expired"));
    EXPECT_FALSE(board.next_expiry());
}

TEST_F(CoreTest, AVmsOwnLimitsBindItAlone) {
    const PeerId d = board.add_vm(4, "d");
    load(
        "[vm.d]\nlimits = {circuits = 1, connects = '2/minute burst 2', "
        "bandwidth = '1000 bytes/second'}\n");
    greet(d);
    sent.clear();
    const auto first = open(d, proxy_peer);
    EXPECT_EQ(facts.bandwidth, 1000U);
    EXPECT_EQ(rejection(d, call(d, outside)), ENOBUFS);
    EXPECT_THAT(last_event().message, HasSubstr("limits.circuits"));
    say(d, make_status(CIRCUIT_MSG_CLOSED, first.id));
    say(d, make_status(CIRCUIT_MSG_CLOSED, open(d, proxy_peer).id));
    EXPECT_EQ(rejection(d, call(d, outside)), ENOBUFS);
    EXPECT_THAT(last_event().message, HasSubstr("limits.connects"));
    open(a, proxy_peer);

    load("[vm.d]\nlimits.connects = '100/second'");
    EXPECT_EQ(take<LinkFacts>(proxy_peer, msg_link_facts).bandwidth, 0U);
    sent.clear();
    open(d, proxy_peer);
}

TEST_F(CoreTest, AVmsMarkFollowsFromItsName) {
    const auto mark = [&](PeerId id) { return board.directory().vms().at(id).mark; };
    open(a, proxy_peer);
    EXPECT_EQ(facts.mark, 0x6400292cU) << "hosts have this in their own rules";
    board.remove_vm(a);
    EXPECT_EQ(mark(board.add_vm(7, "a")), facts.mark);
    EXPECT_NE(mark(board.add_vm(8, "a")), facts.mark);
}

TEST_F(CoreTest, OnlyTheProxyHearsOfTheTransport) {
    load(output_rules({"congestion = 'dctcp'\ntransport = 'mptcp'"}));
    sent.clear();
    say(a, call(a, outside));
    complete_link(a, proxy_peer);
    const auto introduction = take<TransportSetup>(proxy_peer, CIRCUIT_MSG_INTRODUCE);
    EXPECT_EQ(text_of(introduction.congestion), "dctcp");
    EXPECT_EQ(introduction.flags, transport_mptcp);
    EXPECT_EQ(sent[a].at(0).size(), sizeof(circuit_msg_setup));
}

TEST_F(CoreTest, OneVmsFloodOfEventsAndLinesIsCutAndCounted) {
    load("[[chain.output.rule]]\nname = 'noisy'\nlog = true\nverdict = 'drop'\n");
    for (int count = 0; count < 1000; ++count) say(a, call(a, outside));
    EXPECT_EQ(board.events().backlog().size(), limits::events.burst);
    EXPECT_EQ(lines.size(), limits::journal_lines.burst);
    EXPECT_EQ(lines.at(0),
              R"(drop tcp from VM "a" 198.51.100.11:4000 to 192.0.2.2:443 by rule "noisy")");
    say(b, call(b, outside));
    EXPECT_EQ(last_event().vm, "b");

    elapsed += 1s;
    say(a, call(a, outside));
    EXPECT_EQ(last_event().suppressed, 1000 - limits::events.burst);
    for (std::size_t count = 0; count < limits::event_backlog; ++count) {
        elapsed += 1s;
        say(a, call(a, outside));
    }
    EXPECT_EQ(board.events().backlog().size(), limits::event_backlog);
}

class NamesTest : public CoreTest {
  protected:
    void SetUp() override {
        CoreTest::SetUp();
        load(policy);
        sent.clear();
        auto setup = call(a, at("192.0.2.53", 53));
        setup.protocol = IPPROTO_UDP;
        setup.flags = CIRCUIT_SETUP_OUTSIDE;
        resolver = open(a, proxy_peer, setup);
    }

    void tell(const char* server, const std::string& name, const Address& address,
              std::uint32_t ttl_s = 0) {
        const DnsAnswer answer{resolver.id, resolver.link, *Address::parse(server), name, {},
                               {address},   ttl_s};
        const auto bytes = answer.encode();
        ASSERT_TRUE(board.receive(proxy_peer, Message::check(bytes, Dialect::proxy).value()));
        EXPECT_EQ(take<DnsNoted>(proxy_peer, msg_dns_noted).id, resolver.id);
    }

    const std::string policy = output_rules({"to = '192.0.2.53'", "to = '*.example.org'"});
    circuit_msg_setup resolver{};
};

TEST_F(NamesTest, AnAnswerOpensItsAddressForThatVmUntilItAgesOut) {
    EXPECT_EQ(facts.flags, link_reports_dns);
    EXPECT_EQ(rejection(a, call(a, outside)), ECONNREFUSED);
    tell("192.0.2.53", "www.example.org", outside.address);
    EXPECT_EQ(rejection(b, call(b, outside)), ECONNREFUSED);
    elapsed += limits::dns_ttl_least - 1s;
    open(a, proxy_peer);
    elapsed += 1s;
    EXPECT_EQ(rejection(a, call(a, outside)), ECONNREFUSED);

    tell("192.0.2.53", "www.example.org", outside.address, 3600);
    elapsed += 59min;
    open(a, proxy_peer);
}

TEST_F(NamesTest, OnlyAServerThatIsAllowedByAddressIsBelieved) {
    tell("192.0.2.99", "www.example.org", outside.address);
    tell("192.0.2.53", "ns.example.org", *Address::parse("192.0.2.77"));
    tell("192.0.2.77", "www.example.org", outside.address);
    EXPECT_EQ(rejection(a, call(a, outside)), ECONNREFUSED);
}

TEST_F(NamesTest, AnOpenConnectionOutlastsItsAnswerButNotItsRule) {
    for (const char* name : {"a", "b", "c", "d", "e"}) {
        tell("192.0.2.53", name + std::string(".example.org"), outside.address);
    }
    open(a, proxy_peer);
    elapsed += 1h;
    for (std::size_t count = 0; count < limits::dns_names_per_vm; ++count) {
        const auto high = static_cast<std::uint8_t>(count >> 8);
        tell("192.0.2.53", "flood.example.org",
             Address::from_v4({10, 0, high, static_cast<std::uint8_t>(count)}));
    }
    EXPECT_EQ(load(policy), 0U);
    EXPECT_EQ(load(output_rules({"to = '*.example.net'"})), 1U);
}

TEST_F(NamesTest, AUdpFlowOutlastsItsAnswerToo) {
    tell("192.0.2.53", "www.example.org", outside.address);
    elapsed += 1h;
    auto query = make_message<FlowMessage>(msg_flow_query);
    query.id = resolver.id;
    query.peer = outside.to_abi();
    say(proxy_peer, query);
    EXPECT_EQ(take<FlowMessage>(proxy_peer, msg_flow_verdict).verdict, FlowVerdict::reject);
    query.flags = flow_again;
    say(proxy_peer, query);
    EXPECT_EQ(take<FlowMessage>(proxy_peer, msg_flow_verdict).verdict, FlowVerdict::accept);
    EXPECT_EQ(hits("output#3"), 0U);
}

TEST(DnsCacheTest, ItForgetsWhatWasUsedLeastRecently) {
    DnsCache book;
    const auto address = [](std::size_t number) {
        return Address::from_v4(
            {10, 0, static_cast<std::uint8_t>(number >> 8), static_cast<std::uint8_t>(number)});
    };
    for (std::size_t count = 0; count <= limits::dns_names_per_vm; ++count) {
        book.note(address(count), "one", Instant(60s));
        book.touch(address(0));
    }
    EXPECT_EQ(book.size(), limits::dns_names_per_vm);
    EXPECT_THAT(book.names(address(0), {}), ElementsAre("one"));
    EXPECT_THAT(book.names(address(1), {}), ElementsAre());

    for (int count = 0; count < 100; ++count)
        book.note(address(0), std::to_string(count), Instant(60s));
    EXPECT_THAT(book.names(address(0), {}),
                AllOf(testing::SizeIs(limits::dns_names_per_address), testing::Contains("99")));
}

}  // namespace
}  // namespace circuit::control
