// SPDX-License-Identifier: GPL-2.0-or-later
// The operator's decisions, with every peer played by the test.
#include "operator/switchboard.hpp"

#include <netinet/in.h>

#include <deque>

#include <gmock/gmock.h>

#include "circuit/policy/load.hpp"
#include "operator/limits.hpp"

namespace circuit::control {
namespace {

using testing::ElementsAre;
using testing::HasSubstr;

constexpr const char* base_policy = R"(
version = 1
[network]
ipv4 = "198.51.100.0/24"
ipv6 = "2001:db8:1::/64"
[vm.a]
address = "198.51.100.11"
routes = "192.0.2.0/24"
[vm.b]
address = "198.51.100.12"
[vm.c]
address = "203.0.113.13"
[chain.forward]
hook = "forward"
policy = "accept"
[chain.output]
hook = "output"
policy = "accept"
[[chain.forward.rule]]
dport = 23
verdict = "reject"
[[chain.output.rule]]
dport = 25
verdict = "drop"
)";

Endpoint at(const char* address, std::uint16_t port) { return {*Address::parse(address), port}; }

class SwitchboardTest : public testing::Test, private Outlet {
  protected:
    void SetUp() override {
        board.set_host({{*Address::parse("192.0.2.1")}, {*Address::parse("192.0.2.53")}});
        load("");
        a = board.add_vm(1, "a");
        b = board.add_vm(2, "b");
        c = board.add_vm(3, "c");
        for (const PeerId id : {proxy_peer, a, b, c}) greet(id);
        sent.clear();
        lines.clear();
    }

    void TearDown() override {
        while (!board.directory().vms().empty()) {
            board.remove_vm(board.directory().vms().begin()->first);
        }
        EXPECT_TRUE(board.circuits().empty());
        EXPECT_TRUE(board.peer(proxy_peer).links.empty());
        EXPECT_FALSE(board.needs_ticks());
    }

    void load(const std::string& more) {
        board.set_policy(policy::parse({{"test", base_policy + more}}).policy.value());
    }

    template <typename Body>
    Result<> offer(PeerId from, const Body& body) {
        return board.receive(from, Message::check(bytes_of(body), Dialect::proxy).value());
    }
    template <typename Body>
    void say(PeerId from, const Body& body) {
        ASSERT_TRUE(offer(from, body));
    }

    // Takes the peer's next message, which must be of this type.
    template <typename Body = circuit_msg_status>
    Body take(PeerId id, std::uint16_t type) {
        const auto message = Message::check(sent[id].at(0), Dialect::proxy).value();
        if (message.type() != type) throw std::runtime_error(std::to_string(message.type()));
        const auto body = message.as<Body>();
        sent[id].pop_front();
        return body;
    }

    void greet(PeerId id, std::uint32_t version = CIRCUIT_ABI_VERSION) {
        board.channel_opened(id);
        auto hello = make_message<circuit_msg_hello>(CIRCUIT_MSG_HELLO);
        hello.version = version;
        hello.features = CIRCUIT_FEATURE_UDP;
        say(id, hello);
    }

    circuit_msg_setup call(PeerId from, const Endpoint& to) {
        auto setup = make_message<circuit_msg_setup>(CIRCUIT_MSG_CONNECT);
        setup.cookie = 77;
        setup.source = Endpoint{board.directory().vms().at(from).addresses.at(0), 4000}.to_abi();
        setup.destination = to.to_abi();
        setup.protocol = IPPROTO_TCP;
        return setup;
    }

    void complete_link(PeerId owner, PeerId mapper) {
        auto link = take<circuit_msg_link>(owner, CIRCUIT_MSG_LINK_CREATE);
        link.header.type = CIRCUIT_MSG_LINK_OFFER;
        say(owner, link);
        take<circuit_msg_link>(mapper, CIRCUIT_MSG_LINK_ATTACH);
        say(mapper, make_status(CIRCUIT_MSG_LINK_READY, link.id));
    }

    circuit_msg_setup open(PeerId from, PeerId to, const circuit_msg_setup& setup) {
        say(from, setup);
        if (board.needs_ticks()) complete_link(from, to);
        take<circuit_msg_setup>(to, CIRCUIT_MSG_INTRODUCE);
        return take<circuit_msg_setup>(from, CIRCUIT_MSG_ROUTE);
    }
    circuit_msg_setup open(PeerId from, PeerId to) {
        const Endpoint end = to == proxy_peer
                                 ? outside
                                 : Endpoint{board.directory().vms().at(to).addresses.at(0), 80};
        return open(from, to, call(from, end));
    }

    std::uint32_t rejection(PeerId from, const circuit_msg_setup& setup) {
        say(from, setup);
        return take(from, CIRCUIT_MSG_REJECT).error;
    }

    const Endpoint outside = at("192.0.2.2", 443);
    const Endpoint b_web = at("198.51.100.12", 80);
    std::map<PeerId, std::deque<std::vector<std::uint8_t>>> sent;
    std::map<PeerId, std::size_t> backlogs;
    std::vector<std::string> lines;
    Switchboard board{*this};
    PeerId a = 0, b = 0, c = 0;

  private:
    void send(PeerId to, Bytes message) override {
        sent[to].emplace_back(message.begin(), message.end());
    }
    [[nodiscard]] std::size_t backlog(PeerId of) const override {
        return backlogs.contains(of) ? backlogs.at(of) : 0;
    }
    void log(Level, const std::string& line) override { lines.push_back(line); }
    [[nodiscard]] Instant now() const override { return Instant(std::chrono::hours(1)); }
};

TEST_F(SwitchboardTest, ConfigHasAddressesResolversRoutesAndRanges) {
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

TEST_F(SwitchboardTest, UnknownVersionIsWelcomedWithAnError) {
    const PeerId d = board.add_vm(4, "d\n");
    greet(d, 99);
    EXPECT_EQ(take<circuit_msg_hello>(d, CIRCUIT_MSG_WELCOME).error, EPROTONOSUPPORT);
    say(d, call(d, outside));
    EXPECT_TRUE(sent[d].empty());
    EXPECT_EQ(board.peer(d).state, PeerState::incompatible);
    EXPECT_THAT(lines, ElementsAre(testing::Not(HasSubstr("\n"))));
}

TEST_F(SwitchboardTest, SetUpsWaitForTheirLinkWhoseDomainsTheOperatorNames) {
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

TEST_F(SwitchboardTest, EachRefusalHasItsErrno) {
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

TEST_F(SwitchboardTest, NothingIsAllowedWithoutAPolicy) {
    const auto setup = call(a, outside);
    board.set_policy(policy::Policy::deny_all());
    EXPECT_EQ(take<circuit_msg_config>(a, CIRCUIT_MSG_CONFIG).count, 0U);
    EXPECT_EQ(rejection(a, setup), EADDRNOTAVAIL);
}

TEST_F(SwitchboardTest, MessagesOutOfPlaceAreViolations) {
    auto setup = call(a, outside);
    setup.protocol = IPPROTO_ICMP;
    EXPECT_FALSE(offer(a, setup));
    EXPECT_FALSE(offer(a, make_status(CIRCUIT_MSG_KILL, 1)));
    EXPECT_FALSE(offer(a, make_message<FlowMessage>(msg_flow_query)));
    EXPECT_FALSE(offer(a, make_message<circuit_msg_hello>(CIRCUIT_MSG_HELLO)));
    EXPECT_TRUE(offer(a, make_status(CIRCUIT_MSG_CLOSED, 12345)));
}

TEST_F(SwitchboardTest, AViolationCostsOnlyTheOffenderItsLinks) {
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

TEST_F(SwitchboardTest, OnlyBothOfItsOwnEndsCloseACircuit) {
    const auto route = open(a, b);
    say(c, make_status(CIRCUIT_MSG_LINK_FAILED, route.link));
    for (const PeerId id : {c, a, a}) say(id, make_status(CIRCUIT_MSG_CLOSED, route.id));
    EXPECT_EQ(board.circuits().size(), 1U);
    say(b, make_status(CIRCUIT_MSG_CLOSED, route.id, ECONNRESET, CIRCUIT_STATUS_VIOLATION));
    EXPECT_TRUE(board.circuits().empty());
    EXPECT_EQ(board.peer(a).counters.violations, 1U);
}

TEST_F(SwitchboardTest, AViolationCountsEvenIfItsLinkHasGone) {
    const auto route = open(a, b);
    say(a, make_status(CIRCUIT_MSG_LINK_FAILED, route.link));
    say(b, make_status(CIRCUIT_MSG_CLOSED, route.id, ECONNRESET, CIRCUIT_STATUS_VIOLATION));
    say(b, make_status(CIRCUIT_MSG_LINK_FAILED, route.link, ECONNRESET, CIRCUIT_STATUS_VIOLATION));
    EXPECT_EQ(board.totals().violations, 2U);
}

TEST_F(SwitchboardTest, TheCircuitLimitBindsTheCallerAlone) {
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

TEST_F(SwitchboardTest, OneSidedClosesAreBoundedAtTheLaggardsCost) {
    const CircuitId draining = open(a, proxy_peer).id;
    say(a, make_status(CIRCUIT_MSG_CLOSED, draining));
    for (std::size_t count = 0; count < limits::closing_per_vm; ++count) {
        say(a, make_status(CIRCUIT_MSG_CLOSED, open(a, b).id));
    }
    EXPECT_EQ(take(b, CIRCUIT_MSG_KILL).id, draining + 1);
    EXPECT_EQ(board.circuits().size(), limits::closing_per_vm);
    EXPECT_TRUE(board.circuits().contains(draining));
}

TEST_F(SwitchboardTest, ACongestedCalleeTurnsAwayItsHeavyCallersFirst) {
    for (std::size_t count = 0; count < limits::circuits_when_congested; ++count) open(a, b);
    backlogs[b] = limits::backlog_congested;
    EXPECT_EQ(rejection(a, call(a, b_web)), ENOBUFS);
    open(c, b);
    backlogs[b] = limits::backlog_full;
    EXPECT_EQ(rejection(c, call(c, b_web)), ENOBUFS);
}

TEST_F(SwitchboardTest, ALinkThatKeepsFailingIsLimitedForThatPairAlone) {
    for (int count = 0; count < limits::links_per_pair.burst; ++count) {
        say(b, make_status(CIRCUIT_MSG_LINK_FAILED, open(a, b).link));
        take(a, CIRCUIT_MSG_LINK_DOWN);
    }
    EXPECT_EQ(rejection(a, call(a, b_web)), ENOBUFS);
    open(a, c);
}

TEST_F(SwitchboardTest, AnUnansweredLinkTimesOut) {
    say(a, call(a, b_web));
    const auto link = take<circuit_msg_link>(a, CIRCUIT_MSG_LINK_CREATE);
    for (int tick = 0; tick < limits::link_setup_ticks; ++tick) board.tick();
    EXPECT_EQ(take(a, CIRCUIT_MSG_LINK_DOWN).id, link.id);
    EXPECT_EQ(take(a, CIRCUIT_MSG_REJECT).error, EHOSTUNREACH);
    EXPECT_TRUE(sent[b].empty());
}

TEST_F(SwitchboardTest, SetUpsWaitBrieflyForAProxyThatIsAway) {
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

TEST_F(SwitchboardTest, AReloadKillsWhatItRefusesEvenIfReportedClosed) {
    const auto refused = open(a, b);
    open(c, b);
    say(a, make_status(CIRCUIT_MSG_CLOSED, refused.id));
    load("[[chain.forward.rule]]\nfrom = 'vm:a'\nverdict = 'reject'\n");
    take<circuit_msg_config>(b, CIRCUIT_MSG_CONFIG);
    EXPECT_EQ(take(b, CIRCUIT_MSG_KILL).id, refused.id);
    EXPECT_TRUE(sent[b].empty());
    take(proxy_peer, msg_flows_stale);
}

TEST_F(SwitchboardTest, EachOutsideUdpPeerGetsItsOwnVerdict) {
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
    EXPECT_EQ(verdict(at("198.51.100.99", 53)), FlowVerdict::reject);
}

TEST_F(SwitchboardTest, UsageOfAProxiedCircuitIsTheProxysWord) {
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

}  // namespace
}  // namespace circuit::control
