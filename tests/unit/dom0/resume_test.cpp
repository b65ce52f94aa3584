// SPDX-License-Identifier: GPL-2.0-or-later
// What a restarted operator takes over from the ends' announcements, and what it does not.
#include "board.hpp"

namespace circuit::control {
namespace {

using testing::ElementsAre;

class ResumeTest : public CoreTest {
  protected:
    ResumeTest() { features |= CIRCUIT_FEATURE_RESUME | CIRCUIT_FEATURE_SHARES; }

    void TearDown() override {
        for (int tick = 0; tick < limits::resume_ticks; ++tick) board.tick();
        CoreTest::TearDown();
    }

    // Returns whether the peer was asked to announce.
    bool come_back(PeerId id) {
        greet(id);
        const auto welcome = take<circuit_msg_hello>(id, CIRCUIT_MSG_WELCOME);
        sent[id].clear();
        return (welcome.features & CIRCUIT_FEATURE_RESUME) != 0;
    }

    void name_link(PeerId from, PeerId other, LinkId id, std::uint64_t nonce = 5) {
        auto link = make_message<circuit_msg_link>(CIRCUIT_MSG_RESUME_LINK);
        link.id = id;
        link.nonce = nonce;
        link.flags = other == proxy_peer ? CIRCUIT_LINK_TO_PROXY : 0;
        link.peer_domain = other == proxy_peer ? 0 : board.directory().vms().at(other).domid;
        say(from, link);
    }
    void name_circuit(PeerId from, circuit_msg_setup setup, std::uint8_t flags) {
        setup.header.type = CIRCUIT_MSG_RESUME_CIRCUIT;
        setup.flags = (setup.flags & CIRCUIT_SETUP_OUTSIDE) | flags;
        say(from, setup);
    }
    void finish(PeerId from) { say(from, make_status(CIRCUIT_MSG_RESUME_END, 0)); }

    // All that a peer with one circuit says.
    void report(PeerId from, PeerId other, const circuit_msg_setup& setup, std::uint8_t flags) {
        ASSERT_TRUE(come_back(from));
        name_link(from, other, setup.link);
        name_circuit(from, setup, flags);
        finish(from);
    }
    void report_both(PeerId caller, PeerId callee, const circuit_msg_setup& setup) {
        report(caller, callee, setup, CIRCUIT_SETUP_CALLER);
        report(callee, caller, setup, 0);
    }

    static circuit_msg_claim serving(std::uint16_t port) {
        auto claim = make_message<circuit_msg_claim>(CIRCUIT_MSG_CLAIM);
        claim.port = port;
        claim.protocol = IPPROTO_TCP;
        claim.state = CIRCUIT_CLAIM_SERVING;
        return claim;
    }
    [[nodiscard]] std::vector<PeerId> claimants() const {
        return board.ports().ports().begin()->second.claimants;
    }

    const std::string refusal = "[[chain.forward.rule]]\nfrom = 'vm:a'\nverdict = 'reject'\n";
    const std::string dynamic_share =
        "[[share]]\nports = 7000\nproto = 'tcp'\nmode = 'dynamic'\nvms = ['vm:a', 'vm:b']\n";
};

TEST_F(ResumeTest, ACircuitThatBothEndsNameStaysUnderThePolicy) {
    const auto setup = open(a, b);
    restart();
    report_both(a, b, setup);
    EXPECT_TRUE(sent[a].empty() && sent[b].empty());
    EXPECT_EQ(board.circuits().at(setup.id).caller, a);
    say(a, call(a, b_web));
    const auto next = take<circuit_msg_setup>(a, CIRCUIT_MSG_ROUTE);
    EXPECT_EQ(next.link, setup.link);
    EXPECT_GT(next.id, setup.id);
    EXPECT_EQ(load(refusal), 2U);
}

TEST_F(ResumeTest, APolicyThatChangedMeanwhileResetsIt) {
    const auto setup = open(a, b);
    restart(refusal);
    report_both(a, b, setup);
    for (const PeerId end : {a, b}) EXPECT_EQ(take(end, CIRCUIT_MSG_KILL).id, setup.id);
    EXPECT_TRUE(board.circuits().empty());
}

TEST_F(ResumeTest, EndsThatDisagreeLoseTheCircuit) {
    auto setup = open(a, b);
    restart();
    report(b, a, setup, 0);
    setup.destination.port = 81;
    report(a, b, setup, CIRCUIT_SETUP_CALLER);
    for (const PeerId end : {a, b}) EXPECT_EQ(take(end, CIRCUIT_MSG_KILL).id, setup.id);
}

TEST_F(ResumeTest, AnEndCannotHideACircuitFromThePolicy) {
    const auto setup = open(a, b);
    restart();
    come_back(a);
    name_link(a, b, setup.link);
    finish(a);
    report(b, a, setup, 0);
    EXPECT_TRUE(sent[b].empty()) << "it may still be reading what was sent before a close";
    EXPECT_EQ(load(refusal), 1U);
    take<circuit_msg_config>(b, CIRCUIT_MSG_CONFIG);
    EXPECT_EQ(take(b, CIRCUIT_MSG_KILL).id, setup.id);
}

TEST_F(ResumeTest, AThirdVmCannotTakeOrSpoilALink) {
    const auto setup = open(a, b);
    restart();
    report(c, a, setup, 0);
    report_both(a, b, setup);
    EXPECT_EQ(take(c, CIRCUIT_MSG_LINK_DOWN).id, setup.link);
    EXPECT_TRUE(sent[a].empty() && sent[b].empty());
    EXPECT_EQ(board.circuits().at(setup.id).callee, b);
}

TEST_F(ResumeTest, AVmThatNamesAnothersCircuitIdChangesNothingForThatOne) {
    const auto honest = open(a, b);
    auto forged = open(c, a);
    forged.id = honest.id;
    restart();
    report(c, a, forged, CIRCUIT_SETUP_CALLER);
    come_back(a);
    name_link(a, c, forged.link);
    name_link(a, b, honest.link);
    name_circuit(a, honest, CIRCUIT_SETUP_CALLER);
    finish(a);
    report(b, a, honest, 0);
    ASSERT_EQ(board.circuits().size(), 2U);

    board.kill_circuits([&](const Circuit& circuit) { return circuit.caller == c; });
    EXPECT_EQ(take(c, CIRCUIT_MSG_KILL).id, honest.id);
    EXPECT_TRUE(sent[a].empty() && sent[b].empty());
    for (const PeerId end : {a, b}) say(end, make_status(CIRCUIT_MSG_CLOSED, honest.id));
    ASSERT_EQ(board.circuits().size(), 1U);
    EXPECT_EQ(board.circuits().begin()->second.caller, c);
}

TEST_F(ResumeTest, AnIdThatNoOperatorGaveOutIsRefused) {
    auto setup = open(a, b);
    setup.id += limits::circuit_id_block;
    restart();
    report_both(a, b, setup);
    EXPECT_EQ(take(a, CIRCUIT_MSG_KILL).id, setup.id);
}

TEST_F(ResumeTest, ACallerWhoseIntroductionWasLostDoesNotWait) {
    const auto setup = open(a, b);
    restart();
    report(a, b, setup, CIRCUIT_SETUP_CALLER | CIRCUIT_SETUP_UNANSWERED);
    come_back(b);
    name_link(b, a, setup.link);
    finish(b);
    EXPECT_EQ(take(a, CIRCUIT_MSG_KILL).id, setup.id);
}

TEST_F(ResumeTest, ACircuitThatClosesWhileEndsAnnounceIsForgotten) {
    const auto setup = open(a, b);
    restart();
    report(a, b, setup, CIRCUIT_SETUP_CALLER);
    say(a, make_status(CIRCUIT_MSG_CLOSED, setup.id));
    report(b, a, setup, 0);
    say(b, make_status(CIRCUIT_MSG_CLOSED, setup.id));
    EXPECT_TRUE(board.circuits().empty());
}

TEST_F(ResumeTest, NewCallsWaitForAVmThatIsNotBackYet) {
    const auto setup = open(a, b);
    restart();
    report(a, b, setup, CIRCUIT_SETUP_CALLER);
    say(a, call(a, b_web));
    say(a, call(a, at("203.0.113.13", 80)));
    EXPECT_TRUE(sent[a].empty());
    report(b, a, setup, 0);
    EXPECT_EQ(take<circuit_msg_setup>(b, CIRCUIT_MSG_INTRODUCE).link, setup.link);
    EXPECT_EQ(take<circuit_msg_setup>(a, CIRCUIT_MSG_ROUTE).link, setup.link);
    come_back(c);
    finish(c);
    complete_link(a, c);
    take<circuit_msg_setup>(a, CIRCUIT_MSG_ROUTE);
}

TEST_F(ResumeTest, AVmThatStaysAwayOrDiesOrIsOlderLosesItsLinks) {
    const std::array<std::function<void()>, 3> ways{[&] {
                                                        for (int tick = 0;
                                                             tick < limits::resume_ticks; ++tick)
                                                            board.tick();
                                                    },
                                                    [&] {
                                                        features &= ~CIRCUIT_FEATURE_RESUME;
                                                        greet(b);
                                                        features |= CIRCUIT_FEATURE_RESUME;
                                                    },
                                                    [&] { board.remove_vm(b); }};
    for (const auto& way : ways) {
        if (board.peer(b).state != PeerState::ready) {
            EXPECT_FALSE(come_back(b));
        }
        sent.clear();
        say(a, call(a, b_web));
        complete_link(a, b);
        const auto setup = take<circuit_msg_setup>(a, CIRCUIT_MSG_ROUTE);
        restart();
        report(a, b, setup, CIRCUIT_SETUP_CALLER);
        EXPECT_TRUE(sent[a].empty());
        way();
        EXPECT_EQ(take(a, CIRCUIT_MSG_LINK_DOWN).id, setup.link);
    }
}

TEST_F(ResumeTest, TheProxysQuestionsWaitUntilTheirCircuitIsAdopted) {
    auto setup = call(a, outside);
    setup.protocol = IPPROTO_UDP;
    setup.flags = CIRCUIT_SETUP_OUTSIDE;
    setup = open(a, proxy_peer, setup);
    restart();
    report(proxy_peer, a, setup, 0);
    auto query = make_message<FlowMessage>(msg_flow_query);
    query.id = setup.id;
    query.link = setup.link;
    query.peer = outside.to_abi();
    say(proxy_peer, query);
    EXPECT_TRUE(sent[proxy_peer].empty());
    report(a, proxy_peer, setup, CIRCUIT_SETUP_CALLER);
    EXPECT_EQ(take<LinkFacts>(proxy_peer, msg_link_facts).vm, a);
    EXPECT_EQ(take<FlowMessage>(proxy_peer, msg_flow_verdict).verdict, FlowVerdict::accept);
}

TEST_F(ResumeTest, AnnouncingWithoutEndCostsOnlyThatLink) {
    auto setup = open(a, b);
    restart();
    come_back(a);
    name_link(a, b, setup.link);
    for (setup.id = 1; setup.id <= limits::resumed_per_peer + 9; ++setup.id) {
        name_circuit(a, setup, 0);
    }
    EXPECT_EQ(take(a, CIRCUIT_MSG_LINK_DOWN).id, setup.link);
    EXPECT_TRUE(sent[a].empty());
}

TEST_F(ResumeTest, ADynamicPortKeepsItsHolderAndItsSocket) {
    load(dynamic_share);
    for (const PeerId vm : {b, a}) say(vm, serving(7000));
    PortMessage held = *board.ports().ports().begin()->second.told;
    held.header.type = msg_port_held;
    for (int round = 0; round < 2; ++round) {
        restart(dynamic_share);
        come_back(proxy_peer);
        say(proxy_peer, held);
        finish(proxy_peer);
        come_back(a);
        say(a, serving(7000));
        EXPECT_THAT(claimants(), ElementsAre(b, a));
        EXPECT_TRUE(sent[proxy_peer].empty());
        EXPECT_NE(board.ports().find(held.id), nullptr);
    }
    come_back(b);
    for (int tick = 0; tick < limits::claim_repeat_ticks; ++tick) board.tick();
    EXPECT_THAT(claimants(), ElementsAre(a)) << "b has not repeated its claim";
}

TEST_F(ResumeTest, DnsAnswersKeepTheirTime) {
    const std::string by_name =
        "[[chain.output.rule]]\nto = ['192.0.2.53', '*.example.org']\nverdict = 'accept'\n"
        "[[chain.output.rule]]\nverdict = 'reject'\n";
    load(by_name);
    sent.clear();
    const auto server = open(a, proxy_peer, call(a, at("192.0.2.53", 53)));
    const auto answer =
        DnsAnswer{
            server.id,         server.link, at("192.0.2.53", 0).address, "www.example.org", {},
            {outside.address}, 100}
            .encode();
    ASSERT_TRUE(board.receive(proxy_peer, Message::check(answer, Dialect::proxy).value()));
    sent.clear();
    const auto setup = open(a, proxy_peer);
    elapsed += 99s;
    for (int round = 0; round < 2; ++round) restart(by_name);
    report_both(a, proxy_peer, setup);
    say(a, call(a, outside));
    take<circuit_msg_setup>(a, CIRCUIT_MSG_ROUTE);
    elapsed += 1s;
    EXPECT_EQ(rejection(a, call(a, outside)), ECONNREFUSED);
}

TEST_F(ResumeTest, GenerationsAndAddressesAreKept) {
    // Two domains of one name want the same addresses, so the second gets its second choice.
    const PeerId first = board.add_vm(8, "twin\xff");
    const PeerId second = board.add_vm(9, "twin\xff");
    const auto addresses = board.directory().vms().at(second).addresses;
    const PeerId last = board.add_vm(10, "last");
    board.remove_vm(first);
    board.remove_vm(last);
    load("");
    for (int round = 0; round < 2; ++round) restart();
    EXPECT_EQ(board.directory().vms().at(second).addresses, addresses);
    EXPECT_EQ(board.directory().vms().at(second).name, "twin\xff");
    EXPECT_FALSE(board.directory().vms().contains(first));
    EXPECT_GT(board.add_vm(11, "new"), last);
}

}  // namespace
}  // namespace circuit::control
