// SPDX-License-Identifier: GPL-2.0-or-later
// The operator's decisions on shared ports: claims, clients, starts and the nftables table.
#include "board.hpp"
#include "operator/admin/share_report.hpp"

namespace circuit::control {
namespace {

using testing::ElementsAre;
using testing::HasSubstr;

constexpr const char* fixed =
    "[[share]]\nports = 80\nproto = 'tcp'\nvms = 'vm:a'\nto_port = 8080\n";
constexpr const char* dynamic =
    "[[share]]\nports = '7000-9999'\nmode = 'dynamic'\nvms = ['vm:a', 'vm:b']\n";
constexpr const char* balanced =
    "[[share]]\nports = 80\nmode = 'balanced'\nvms = ['vm:a', 'vm:b', 'vm:c']\nto_port = 8080\n";
constexpr const char* on_demand =
    "[vm.d]\naddress = '198.51.100.14'\n[[share]]\nports = 80\nproto = 'tcp'\nvms = 'vm:d'\n"
    "to_port = 8080\nstart_on_demand = true\n";

std::string chain(const std::string& hook, const char* policy,
                  std::initializer_list<const char*> rules) {
    std::string text = "[chain." + hook + "]\nhook = '" + hook + "'\npolicy = '" + policy + "'\n";
    for (const char* rule : rules) text += "[[chain." + hook + ".rule]]\n" + rule + "\n";
    return text;
}

class SharingTest : public CoreTest {
  protected:
    SharingTest() { features |= CIRCUIT_FEATURE_SHARES; }

    void TearDown() override {
        share("");
        EXPECT_TRUE(sockets.empty());
        EXPECT_TRUE(board.ports().ports().empty());
        for (int tick = 0; tick < limits::start_ticks; ++tick) board.tick();
        CoreTest::TearDown();
    }

    std::size_t share(const std::string& text) {
        const std::size_t reset = load(text);
        play_proxy();
        sent.clear();
        return reset;
    }

    // Answers about ports and tables until the operator is content, and leaves other messages.
    void play_proxy() {
        std::deque<std::vector<std::uint8_t>> others;
        auto& inbox = sent[proxy_peer];
        for (board.settle(); !inbox.empty(); board.settle()) {
            const auto bytes = std::move(inbox.front());
            inbox.pop_front();
            if (!obey(Message::check(bytes, Dialect::proxy).value())) others.push_back(bytes);
        }
        inbox = std::move(others);
    }

    bool obey(const Message& message) {
        const std::uint64_t id = message.as<circuit_msg_status>().id;
        if (message.type() == msg_port_open) {
            const auto port = message.as<PortMessage>();
            const bool taken = hosts_own.contains(port.port);
            if (!taken) sockets[id] = port;
            say(proxy_peer, make_status(msg_port_result, id, taken ? EADDRINUSE : 0));
        } else if (message.type() == msg_port_close) {
            sockets.erase(id);
        } else if (message.type() == msg_table_sources) {
            for (const auto& range : message.items<TableRange>()) draft.sets[id].push_back(range);
        } else if (message.type() == msg_table_rules) {
            for (const auto& rule : message.items<TableRule>()) draft.rules.push_back(rule);
        } else if (message.type() == msg_table_commit) {
            table = std::exchange(draft, {});
            ++commits;
            say(proxy_peer, make_status(msg_table_result, id, table_error));
        } else {
            return message.type() == msg_table_vms || message.type() == msg_table_ports;
        }
        return true;
    }

    [[nodiscard]] FlowVerdict filtered(const char* client, std::uint16_t port) const {
        const AddressBytes address = Address::parse(client)->bytes();
        for (const TableRule& rule : table.rules) {
            if (port < rule.first_port || port > rule.last_port) continue;
            for (const TableRange& range : table.sets.at(rule.sources)) {
                if (address >= range.first && address <= range.last) return rule.verdict;
            }
        }
        return FlowVerdict::accept;
    }

    [[nodiscard]] PortMessage socket(std::uint16_t port, int protocol = IPPROTO_TCP) const {
        for (const auto& [id, one] : sockets) {
            if (one.port == port && one.protocol == protocol) return one;
        }
        return {};
    }
    [[nodiscard]] bool listens(std::uint16_t port) const {
        return (socket(port).flags & port_serving) != 0;
    }

    static circuit_msg_claim claim_of(std::uint16_t port, circuit_claim_state state,
                                      int protocol = IPPROTO_TCP, std::uint64_t cookie = 0) {
        auto claim = make_message<circuit_msg_claim>(CIRCUIT_MSG_CLAIM);
        claim.cookie = cookie;
        claim.port = port;
        claim.protocol = protocol;
        claim.state = state;
        return claim;
    }
    void claim(PeerId vm, std::uint16_t port, circuit_claim_state state = CIRCUIT_CLAIM_SERVING,
               int protocol = IPPROTO_TCP) {
        say(vm, claim_of(port, state, protocol));
        play_proxy();
    }
    void listen_by(std::uint32_t families, PeerId vm, std::uint16_t port,
                   int protocol = IPPROTO_TCP) {
        auto message = claim_of(port, CIRCUIT_CLAIM_SERVING, protocol);
        message.families = families;
        say(vm, message);
        play_proxy();
    }
    // Returns what the guest's bind would.
    std::uint32_t bind(PeerId vm, std::uint16_t port, int protocol = IPPROTO_TCP) {
        say(vm, claim_of(port, CIRCUIT_CLAIM_SERVING, protocol, 5));
        play_proxy();
        return take<circuit_msg_claim>(vm, CIRCUIT_MSG_CLAIMED).error;
    }

    void knock(const char* client, std::uint16_t port = 80, const std::vector<PeerId>& tried = {},
               int protocol = IPPROTO_TCP) {
        auto setup = make_message<circuit_msg_setup>(CIRCUIT_MSG_CONNECT);
        setup.cookie = ++cookie;
        setup.source = at(client, 5555).to_abi();
        setup.destination = at("192.0.2.1", port).to_abi();
        setup.protocol = protocol;
        auto call = extend_setup<CallMessage>(setup);
        call.port = socket(port, protocol).id;
        std::copy(tried.begin(), tried.end(), call.tried.begin());
        say(proxy_peer, call);
    }
    // The VM that got the client who knocked, or proxy_peer if it was rejected.
    PeerId outcome() {
        for (auto& [id, inbox] : sent) {
            if (id == proxy_peer || inbox.empty()) continue;
            if (inbox.front().size() == sizeof(circuit_msg_link)) complete_link(id, proxy_peer);
            introduction = take<circuit_msg_setup>(id, CIRCUIT_MSG_INTRODUCE);
            EXPECT_EQ(take<circuit_msg_setup>(proxy_peer, CIRCUIT_MSG_ROUTE).flags,
                      introduction.flags & ~CIRCUIT_SETUP_OWNER);
            return id;
        }
        take(proxy_peer, CIRCUIT_MSG_REJECT);
        return proxy_peer;
    }
    PeerId served(const char* client = "192.0.2.2", const std::vector<PeerId>& tried = {}) {
        knock(client, 80, tried);
        return outcome();
    }
    [[nodiscard]] policy::Explanation explain(const char* client, const char* to) const {
        return policy::explain(board.directory().policy(), {client, to, Protocol::tcp, 80},
                               board.checker().world())
            .value();
    }

    struct Table {
        std::map<std::uint64_t, std::vector<TableRange>> sets;
        std::vector<TableRule> rules;
    };
    static constexpr PeerId nobody = proxy_peer;
    std::map<PortId, PortMessage> sockets;
    std::set<std::uint16_t> hosts_own;
    Table draft;
    Table table;
    int commits = 0;
    int table_error = 0;
    std::uint64_t cookie = 0;
    circuit_msg_setup introduction{};
};

TEST_F(SharingTest, AGuestHearsOfItsPortsBeforeItsSettingsAndWhenTheyChange) {
    const std::string both = std::string(fixed) + dynamic;
    load(both);
    std::array<circuit_shared_ports, 3> list{};
    ASSERT_EQ(sent[a].at(0).size(), sizeof(circuit_msg_config) + sizeof(list));
    std::memcpy(list.data(), &sent[a][0][sizeof(circuit_msg_config)], sizeof(list));
    EXPECT_THAT(
        list, ElementsAre(testing::FieldsAre(8080, 8080, IPPROTO_TCP, 0, 0),
                          testing::FieldsAre(7000, 9999, IPPROTO_TCP, CIRCUIT_SHARE_CONTESTED, 0),
                          testing::FieldsAre(7000, 9999, IPPROTO_UDP, CIRCUIT_SHARE_CONTESTED, 0)));
    take<circuit_msg_config>(c, CIRCUIT_MSG_CONFIG);
    share(both);

    board.channel_closed(a, {ENOTCONN, "left"});
    greet(a);
    take<circuit_msg_hello>(a, CIRCUIT_MSG_WELCOME);
    take<circuit_msg_config>(a, CIRCUIT_MSG_SHARES);
    take<circuit_msg_config>(a, CIRCUIT_MSG_CONFIG);
}

TEST_F(SharingTest, AnOlderGuestGetsNoNewMessageAndStillCallsOut) {
    board.channel_closed(a, {ENOTCONN, "left"});
    features = CIRCUIT_FEATURE_UDP;
    greet(a);
    load(fixed);
    take<circuit_msg_hello>(a, CIRCUIT_MSG_WELCOME);
    while (!sent[a].empty()) take<circuit_msg_config>(a, CIRCUIT_MSG_CONFIG);
    share(fixed);
    open(a, proxy_peer);
    EXPECT_THAT(report_shares(board).at(0).error, HasSubstr("upgrade"));
    EXPECT_FALSE(offer(a, claim_of(8080, CIRCUIT_CLAIM_SERVING)));
}

TEST_F(SharingTest, AFixedPortIsReservedAndServesWhileItsVmListens) {
    share(fixed);
    EXPECT_EQ(socket(80).flags, port_every_address);
    claim(b, 8080);
    claim(a, 8080, CIRCUIT_CLAIM_BOUND);
    EXPECT_FALSE(listens(80));
    EXPECT_EQ(served(), nobody);

    claim(a, 8080);
    EXPECT_TRUE(listens(80));
    EXPECT_EQ(served(), a);
    EXPECT_EQ(introduction.flags, CIRCUIT_SETUP_OWNER);
    EXPECT_EQ(Endpoint::from_abi(introduction.source), at("192.0.2.2", 5555));
    EXPECT_EQ(Endpoint::from_abi(introduction.destination), at("198.51.100.11", 8080));
    claim(a, 8080, CIRCUIT_CLAIM_FREE);
    EXPECT_EQ(socket(80).flags, port_every_address);
}

TEST_F(SharingTest, AClientCannotPassForAVm) {
    share(fixed);
    claim(a, 8080);
    for (const char* client : {"198.51.100.12", "198.51.100.99", "203.0.113.13", "0.0.0.0"}) {
        EXPECT_EQ(served(client), nobody) << client;
        EXPECT_THAT(last_event().message, HasSubstr("outside"));
    }
    EXPECT_EQ(served("127.0.0.1"), nobody);
    EXPECT_THAT(last_event().message, HasSubstr("loopback"));
}

TEST_F(SharingTest, ExplainAndTheEventAgreeOnAClientThatNoRuleCanLetIn) {
    share(fixed);
    claim(a, 8080);
    for (const auto& [client, rule] : {std::pair{"127.0.0.1", "builtin:loopback"},
                                       {"::1", "builtin:loopback"},
                                       {"198.51.100.99", "builtin:vm-range"}}) {
        EXPECT_EQ(served(client), nobody);
        EXPECT_EQ(last_event().kind, EventKind::reject);
        EXPECT_EQ(last_event().vm, "a");
        EXPECT_EQ(last_event().rule, rule);
        for (const char* to : {"127.0.0.1", "host", "a"}) {
            EXPECT_EQ(explain(client, to).decision.rule, rule) << to;
        }
    }
    share(fixed + std::string("address = ['192.0.2.1', '127.0.0.1']"));
    EXPECT_EQ(explain("127.0.0.1", "127.0.0.1").decision.verdict, policy::Verdict::accept);
    EXPECT_EQ(explain("127.0.0.1", "192.0.2.1").decision.rule, "builtin:loopback");
}

TEST_F(SharingTest, ExplainAndTheEventAgreeThatTheVmOfAShareIsDown) {
    share(fixed);
    board.remove_vm(a);
    EXPECT_EQ(served(), nobody);
    EXPECT_EQ(last_event().message, R"(VM "a" is down)");
    EXPECT_EQ(explain("192.0.2.2", "host").obstacle, last_event().message);
}

TEST_F(SharingTest, ARefusalForTheClientsFamilyNamesIt) {
    share(fixed);
    const auto refusal = [&](std::uint32_t families) {
        listen_by(families, a, 8080);
        EXPECT_EQ(served(), a);
        say(a, make_status(CIRCUIT_MSG_CLOSED, introduction.id, ECONNREFUSED));
        return last_event().message;
    };
    EXPECT_THAT(refusal(0), HasSubstr("nobody listens"));
    EXPECT_THAT(refusal(CIRCUIT_CLAIM_IPV4 | CIRCUIT_CLAIM_IPV6), HasSubstr("nobody listens"));
    EXPECT_EQ(refusal(CIRCUIT_CLAIM_IPV6),
              "the server listens on IPv6 only, and the client came by IPv4");
    EXPECT_EQ(report_shares(board).at(0).holders.begin()->families, CIRCUIT_CLAIM_IPV6);

    EXPECT_EQ(served("2001:db8::2"), nobody);
    EXPECT_EQ(last_event().vm, "a");
    EXPECT_EQ(last_event().message, "the VM has no IPv6 address");
    EXPECT_EQ(explain("2001:db8::2", "host").obstacle, R"(VM "a" has no IPv6 address)");
}

TEST_F(SharingTest, BalancedClientsGoToVmsThatListenOnTheirFamily) {
    share(balanced);
    listen_by(CIRCUIT_CLAIM_IPV6, a, 8080);
    listen_by(CIRCUIT_CLAIM_IPV4, b, 8080);
    EXPECT_THAT((std::array{served(), served()}), ElementsAre(b, b));
}

TEST_F(SharingTest, ADynamicPortIsTheFirstVmsUntilItClosesOrDies) {
    share(dynamic);
    EXPECT_TRUE(sockets.empty());
    EXPECT_EQ(bind(a, 7000), 0U);
    EXPECT_EQ(bind(a, 7000), 0U);
    EXPECT_EQ(bind(b, 7000), EADDRINUSE);
    EXPECT_THAT(last_event().message, HasSubstr(R"(VM "a" has)"));
    EXPECT_EQ(bind(b, 7000, IPPROTO_UDP), 0U);
    share(fixed + std::string(dynamic));
    EXPECT_EQ(bind(b, 7000), EADDRINUSE);

    claim(a, 7000, CIRCUIT_CLAIM_FREE);
    EXPECT_EQ(socket(7000).id, 0U);
    EXPECT_EQ(bind(b, 7000), 0U);
    board.remove_vm(b);
    EXPECT_EQ(bind(a, 7000, IPPROTO_UDP), 0U);
    EXPECT_EQ(socket(7000, IPPROTO_UDP).holder, a);
}

TEST_F(SharingTest, AServerThatWasAlreadyRunningWaitsItsTurn) {
    share(dynamic);
    claim(a, 7000, CIRCUIT_CLAIM_SERVING, IPPROTO_UDP);
    claim(b, 7000, CIRCUIT_CLAIM_SERVING, IPPROTO_UDP);
    EXPECT_EQ(socket(7000, IPPROTO_UDP).holder, a);
    board.channel_closed(a, {ENOTCONN, "left"});
    play_proxy();
    EXPECT_EQ(socket(7000, IPPROTO_UDP).holder, b);
}

TEST_F(SharingTest, TheHostAndTheBindChainFailABind) {
    share(dynamic + chain("bind", "accept", {"from = 'vm:b'\nverdict = 'reject'"}));
    hosts_own = {7001};
    EXPECT_EQ(bind(b, 7000), EACCES);
    EXPECT_EQ(last_event().rule, "bind#1");
    EXPECT_EQ(bind(a, 7001), EADDRINUSE);
    EXPECT_TRUE(board.ports().ports().empty());

    EXPECT_EQ(bind(a, 7000), 0U);
    share(dynamic + chain("bind", "reject", {}));
    EXPECT_TRUE(sockets.empty());
    share(dynamic);
    EXPECT_TRUE(listens(7000));
}

TEST_F(SharingTest, APortThatTheHostGivesUpIsTakenLater) {
    hosts_own = {80};
    share(fixed);
    EXPECT_THAT(proxy_troubles(board.uplinks().at(proxy_peer)),
                ElementsAre(HasSubstr("already uses tcp port 80")));
    hosts_own.clear();
    for (int tick = 0; tick < limits::port_retry_ticks; ++tick) board.tick();
    play_proxy();
    EXPECT_NE(socket(80).id, 0U);
    EXPECT_THAT(proxy_troubles(board.uplinks().at(proxy_peer)), ElementsAre());
    EXPECT_FALSE(board.needs_ticks());
}

TEST_F(SharingTest, ClaimsCannotFloodAStalledProxyOrUseUpAnothersPorts) {
    share(dynamic);
    for (int round = 0; round < 2; ++round) {
        for (std::uint16_t port = 7000; port < 9000; ++port) {
            say(a, claim_of(port, CIRCUIT_CLAIM_SERVING));
            say(a, claim_of(port, CIRCUIT_CLAIM_FREE));
        }
    }
    EXPECT_EQ(sent[proxy_peer].size(), limits::ports_per_vm);
    EXPECT_EQ(bind(a, 9001), ENOBUFS);
    EXPECT_EQ(bind(b, 9001), 0U);
    EXPECT_EQ(bind(a, 9002), 0U);
    EXPECT_EQ(sockets.size(), 2U);
    EXPECT_FALSE(offer(a, claim_of(7000, CIRCUIT_CLAIM_SERVING, IPPROTO_ICMP)));
}

TEST_F(SharingTest, AProxyThatRestartsGetsPortsAndTableAgainAndHoldsNoBindUp) {
    share(fixed + (dynamic + chain("input", "drop", {})));
    say(a, claim_of(7000, CIRCUIT_CLAIM_SERVING, IPPROTO_TCP, 5));
    EXPECT_TRUE(sent[a].empty());
    board.channel_closed(proxy_peer, {ENOTCONN, "left"});
    EXPECT_EQ(take<circuit_msg_claim>(a, CIRCUIT_MSG_CLAIMED).error, 0U);
    sent.clear();
    sockets.clear();
    table = {};
    greet(proxy_peer);
    play_proxy();
    EXPECT_EQ(sockets.size(), 2U);
    EXPECT_EQ(filtered("192.0.2.2", 7000), FlowVerdict::drop);
}

TEST_F(SharingTest, BalancedClientsTakeTurnsAndSkipVmsThatFail) {
    share(balanced);
    for (const PeerId id : {a, b, c}) claim(id, 8080);
    EXPECT_THAT((std::array{served(), served(), served(), served()}), ElementsAre(a, b, c, a));
    EXPECT_EQ(served("192.0.2.2", {b}), c);
    EXPECT_THAT((std::array{served(), served()}), ElementsAre(a, c));
    elapsed += limits::shun_time;
    board.remove_vm(c);
    sent.clear();
    EXPECT_THAT((std::array{served(), served(), served()}), ElementsAre(a, b, a));
    EXPECT_EQ(served("192.0.2.2", {a, b}), nobody);
}

TEST_F(SharingTest, AClientMovesOnFromAVmThatMakesNoLink) {
    share(balanced);
    for (const PeerId id : {a, b}) claim(id, 8080);
    knock("192.0.2.2");
    for (int tick = 0; tick < limits::link_setup_ticks; ++tick) board.tick();
    sent.erase(a);
    play_proxy();
    EXPECT_EQ(outcome(), b);
}

TEST_F(SharingTest, ClientsUseUpNeitherTheirVmsAllowanceNorAnothers) {
    share(fixed + std::string(dynamic));
    claim(a, 8080);
    claim(b, 7000);
    for (std::size_t count = 0; count < limits::clients_per_vm; ++count) ASSERT_EQ(served(), a);
    const CircuitId last = introduction.id;
    EXPECT_EQ(served(), nobody);
    EXPECT_EQ(board.peer(a).open_calls, 0U);
    open(a, proxy_peer);
    knock("192.0.2.2", 7000);
    EXPECT_EQ(outcome(), b);
    for (const PeerId end : {proxy_peer, a}) say(end, make_status(CIRCUIT_MSG_CLOSED, last));
    EXPECT_EQ(served(), a);
}

TEST_F(SharingTest, InputRulesHoldEvenIfNftablesFails) {
    table_error = EPERM;
    share(fixed + chain("input", "reject",
                        {"from = '192.0.2.2'\ndport = 80\nlimit = '1/hour'\nverdict = 'accept'"}));
    claim(a, 8080);
    EXPECT_THAT(proxy_troubles(board.uplinks().at(proxy_peer)), ElementsAre(HasSubstr("nftables")));
    EXPECT_EQ(served("192.0.2.3"), nobody);
    EXPECT_EQ(last_event().rule, "input#policy");
    EXPECT_EQ(served(), a);
    EXPECT_EQ(served(), nobody);
}

TEST_F(SharingTest, AClientOutlastsItsListenerButNotItsShareOrRule) {
    for (const std::string& next :
         {std::string(), fixed + chain("input", "drop", {}), fixed + chain("bind", "reject", {})}) {
        share(fixed);
        claim(a, 8080);
        ASSERT_EQ(served(), a);
        claim(a, 8080, CIRCUIT_CLAIM_FREE);
        EXPECT_EQ(share(balanced), 0U);
        EXPECT_EQ(share(next), 1U) << next;
    }
}

TEST_F(SharingTest, EachUdpClientGetsItsOwnVerdict) {
    share(dynamic + chain("input", "drop", {"from = '192.0.2.0/24'\nverdict = 'accept'"}));
    ASSERT_EQ(bind(a, 7000, IPPROTO_UDP), 0U);
    ASSERT_EQ(bind(b, 7001, IPPROTO_UDP), 0U);
    knock("198.51.100.12", 7000, {}, IPPROTO_UDP);
    ASSERT_EQ(outcome(), a);
    EXPECT_EQ(introduction.flags, CIRCUIT_SETUP_OWNER | CIRCUIT_SETUP_OUTSIDE);
    EXPECT_EQ(Endpoint::from_abi(introduction.source), at("0.0.0.0", 0));

    const auto verdict = [&](const char* client, std::uint16_t port, std::uint32_t flags) {
        auto query = make_message<FlowMessage>(msg_flow_query);
        query.id = introduction.id;
        query.peer = at(client, 25).to_abi();
        query.port = socket(port, IPPROTO_UDP).id;
        query.local = at("192.0.2.1", port).to_abi();
        query.flags = flags;
        say(proxy_peer, query);
        return take<FlowMessage>(proxy_peer, msg_flow_verdict).verdict;
    };
    EXPECT_EQ(verdict("192.0.2.2", 7000, flow_inbound), FlowVerdict::accept);
    EXPECT_EQ(verdict("10.0.0.1", 7000, flow_inbound), FlowVerdict::drop);
    EXPECT_EQ(verdict("198.51.100.12", 7000, flow_inbound), FlowVerdict::drop);
    EXPECT_EQ(verdict("192.0.2.2", 7001, flow_inbound), FlowVerdict::drop);
    EXPECT_EQ(verdict("192.0.2.2", 7000, 0), FlowVerdict::drop);
    EXPECT_EQ(last_event().rule, "output#1");
}

TEST_F(SharingTest, HeldClientsShareOneStartAndAreServedByIt) {
    share(on_demand + chain("input", "reject", {"from = '192.0.2.2'\nverdict = 'accept'"}));
    EXPECT_TRUE(listens(80));
    EXPECT_EQ(served("192.0.2.3"), nobody);
    EXPECT_THAT(started, ElementsAre());
    knock("192.0.2.2");
    knock("192.0.2.2");
    say(proxy_peer, make_status(msg_call_abandoned, cookie - 1));
    EXPECT_THAT(started, ElementsAre("d"));

    const PeerId d = board.add_vm(4, "d");
    board.start_ended("d", "");
    greet(d);
    play_proxy();
    sent.clear();
    claim(d, 8080);
    EXPECT_EQ(outcome(), d);
    EXPECT_EQ(introduction.cookie, cookie);
    EXPECT_EQ(hits("input#1"), 2U);
    EXPECT_TRUE(sent[d].empty());
    EXPECT_FALSE(board.needs_ticks());
}

TEST_F(SharingTest, FailedStartsRefuseTheirClientsAndAreLimited) {
    share(on_demand);
    for (int count = 0; count < limits::starts_per_vm.burst; ++count) {
        knock("192.0.2.2");
        board.start_ended("d", "broken");
        EXPECT_EQ(take(proxy_peer, CIRCUIT_MSG_REJECT).id, cookie);
    }
    EXPECT_EQ(served(), nobody);
    EXPECT_EQ(last_event().kind, EventKind::start_failed);
    EXPECT_EQ(started.size(), limits::starts_per_vm.burst);

    elapsed += limits::starts_per_vm.interval;
    for (std::size_t count = 0; count < limits::held_per_vm; ++count) knock("192.0.2.2");
    EXPECT_EQ(served(), nobody);
    board.start_ended("d", "");
    for (int tick = 0; tick < limits::start_ticks; ++tick) board.tick();
    EXPECT_EQ(sent[proxy_peer].size(), limits::held_per_vm);
}

TEST_F(SharingTest, AVmThatWasShuttingDownIsStartedAgain) {
    share(on_demand);
    const PeerId d = board.add_vm(4, "d");
    knock("192.0.2.2");
    board.start_ended("d", "");
    board.remove_vm(d);
    EXPECT_THAT(started, ElementsAre("d", "d"));
    EXPECT_TRUE(sent[proxy_peer].empty());
}

TEST_F(SharingTest, TheTableRefusesOnlyWhatEveryVmWouldAndOnlyOnOurPorts) {
    share(balanced + (dynamic + chain("input", "drop",
                                      {"from = '10.9.0.0/16'\nverdict = 'reject'",
                                       "from = '10.1.0.0/16'\nlimit = '1/hour'\nverdict = 'reject'",
                                       "from = '10.2.0.0/16'\nto = 'vm:a'\nverdict = 'reject'",
                                       "from = '10.3.0.0/16'\nto = 'vm:a'\nverdict = 'reject'",
                                       "from = '10.2.0.0/16'\nto = 'vm:b'\nverdict = 'accept'",
                                       "from = '10.1.0.0/16'\nverdict = 'accept'"})));
    EXPECT_EQ(filtered("10.9.255.255", 80), FlowVerdict::reject);
    EXPECT_EQ(filtered("10.1.0.1", 80), FlowVerdict::accept);
    EXPECT_EQ(filtered("10.2.0.1", 80), FlowVerdict::accept);
    EXPECT_NE(filtered("10.3.0.1", 80), FlowVerdict::accept);
    EXPECT_EQ(filtered("10.10.0.0", 80), FlowVerdict::drop);
    EXPECT_EQ(filtered("10.9.0.1", 7000), FlowVerdict::accept);
    claim(a, 7000);
    EXPECT_EQ(filtered("10.2.0.1", 7000), FlowVerdict::reject);

    for (const PeerId id : {a, b}) claim(id, 8080);
    EXPECT_THAT((std::array{served("10.2.0.1"), served("10.2.0.1")}), ElementsAre(b, b));
}

TEST_F(SharingTest, WhatTheTableRefusesCountsAsHits) {
    share(fixed + chain("input", "accept", {"from = '10.0.0.0/8'\nverdict = 'drop'"}));
    const auto report = [&](std::uint64_t key, std::uint64_t packets) {
        send_list(
            msg_table_counters, 1, std::vector{TableCounter{CounterKind::rule, key, packets, 0}},
            [&](Bytes bytes) {
                EXPECT_TRUE(board.receive(proxy_peer, *Message::check(bytes, Dialect::proxy)));
            });
    };
    for (const std::uint64_t packets : {3, 5, 1}) report(table.rules.at(0).counter, packets);
    report(12345, 9);
    EXPECT_EQ(hits("input#1"), 6U);
}

TEST_F(SharingTest, AGuestCannotKeepTheTableChanging) {
    share(dynamic + chain("input", "drop", {}));
    commits = 0;
    for (std::uint16_t port = 7000; port < 7100; ++port) claim(a, port);
    EXPECT_LE(commits, limits::table_plans.burst);
    elapsed += limits::tick;
    board.tick();
    play_proxy();
    EXPECT_EQ(filtered("10.0.0.1", 7099), FlowVerdict::drop);
}

}  // namespace
}  // namespace circuit::control
