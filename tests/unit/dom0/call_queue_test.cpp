// SPDX-License-Identifier: GPL-2.0-or-later
// Which call reaches its callee next, and which ones are ever slowed.
#include "board.hpp"

namespace circuit::control {
namespace {

class CallQueueTest : public CoreTest {
  protected:
    static constexpr std::uint16_t closed_port = 7;
    static constexpr std::uint16_t rejected_port = 23;

    void SetUp() override {
        CoreTest::SetUp();
        for (int count = 0; count < 200; ++count) board.note_call_cost(1ms);
        for (const PeerId caller : {a, c}) hang_up(caller, open(caller, b).id);
        elapsed += 10s;
    }

    void hang_up(PeerId caller, CircuitId id, int error = 0) {
        say(b, make_status(CIRCUIT_MSG_CLOSED, id, error));
        say(caller, make_status(CIRCUIT_MSG_CLOSED, id, error));
    }

    // Toward b, whose port 80 is proven.
    CircuitId dial(PeerId caller, std::uint16_t port) {
        say(caller, call(caller, {b_web.address, port}));
        return take<circuit_msg_setup>(caller, CIRCUIT_MSG_ROUTE).id;
    }

    // The ports of the calls that b has by now. It refuses all but those to port 80.
    std::vector<std::uint16_t> answer_all() {
        board.settle();
        std::vector<std::uint16_t> ports;
        while (!sent[b].empty()) {
            const auto setup = take<circuit_msg_setup>(b, CIRCUIT_MSG_INTRODUCE);
            ports.push_back(Endpoint::from_abi(setup.destination).port);
            hang_up(board.circuits().at(setup.id).caller, setup.id,
                    ports.back() == b_web.port ? 0 : ECONNREFUSED);
        }
        return ports;
    }

    void spend_budget() {
        for (int count = 0; count < 400; ++count) {
            dial(a, closed_port);
            ASSERT_EQ(answer_all().size(), 1U) << "nobody else is waiting";
        }
    }

    [[nodiscard]] std::vector<std::uint16_t> ports_after_a_stall(int unread) {
        behind.erase(b);
        auto ports = answer_all();
        ports.resize(unread);
        return ports;
    }
};

TEST_F(CallQueueTest, FailuresAreNotSlowedWhileNobodyWaits) {
    spend_budget();
    EXPECT_EQ(board.peer(a).counters.pauses, 0U);
}

TEST_F(CallQueueTest, GoodCallsPassFailingOnesThatAreSlowed) {
    spend_budget();
    dial(c, b_web.port);
    for (int count = 0; count < 300; ++count) dial(a, closed_port);
    dial(a, b_web.port);
    EXPECT_THAT(answer_all(), testing::ElementsAre(80, closed_port, 80));
    EXPECT_EQ(board.peer(a).counters.pauses, 1U);
    EXPECT_THAT(lines, testing::Contains(testing::HasSubstr("rate of failed calls")));

    // A first call to another port waits for one of the 299, and not for all.
    dial(a, 81);
    for (const int port : {int{closed_port}, 81}) {
        board.settle();
        elapsed += board.next_release().value() - (Instant(1h) + elapsed);
        EXPECT_THAT(answer_all(), testing::ElementsAre(port));
    }
    elapsed += Demand::memory;
    EXPECT_EQ(answer_all().size(), 298U);
}

TEST_F(CallQueueTest, ALastingCircuitCountsAsWaiting) {
    spend_budget();
    open(c, a);
    elapsed += limits::proof_time;
    for (int count = 0; count < 2; ++count) dial(a, closed_port);
    EXPECT_EQ(answer_all().size(), 1U);
    EXPECT_TRUE(board.are_others_waiting(b));
    EXPECT_FALSE(board.are_others_waiting(a));
}

TEST_F(CallQueueTest, RejectionsAreSlowedLikeFailuresAndOnlySoManyWait) {
    const auto rejected = call(a, {b_web.address, rejected_port});
    for (int count = 0; count < 400; ++count) ASSERT_EQ(rejection(a, rejected), ECONNREFUSED);
    dial(c, b_web.port);
    for (std::size_t count = 0; count <= limits::held_refusals; ++count) say(a, rejected);
    take(a, CIRCUIT_MSG_REJECT);
    dial(a, b_web.port);

    const std::uint64_t progress = board.progress();
    EXPECT_EQ(rejection(a, rejected), ECONNREFUSED);
    EXPECT_EQ(board.progress(), progress);

    // The next module must not get the last one's answers.
    board.channel_closed(a, {ENOTCONN, "left"});
    elapsed += 10s;
    board.settle();
    EXPECT_TRUE(sent[a].empty());
}

TEST_F(CallQueueTest, ACalleeThatIsBehindTakesFromEachCallerInTurn) {
    behind.insert(b);
    for (int count = 0; count < 1000; ++count) dial(a, b_web.port);
    for (std::uint16_t port = 1000; port < 2000; ++port) dial(a, port);
    dial(c, 81);
    EXPECT_TRUE(sent[b].empty());
    EXPECT_THAT(ports_after_a_stall(4), testing::ElementsAre(80, 1000, 81, 80));
}

TEST_F(CallQueueTest, ACalleeNeverHearsOfACallThatEndedWhileItWaited) {
    behind.insert(b);
    const CircuitId abandoned = dial(a, b_web.port);
    const CircuitId killed = dial(a, 81);
    const CircuitId kept = dial(a, 82);
    say(a, make_status(CIRCUIT_MSG_CLOSED, abandoned));
    board.kill_circuits([&](const Circuit& circuit) { return circuit.number == killed; });
    say(a, make_status(CIRCUIT_MSG_CLOSED, take(a, CIRCUIT_MSG_KILL).id));
    // Nor can it end one that it has not heard of.
    say(b, make_status(CIRCUIT_MSG_CLOSED, kept));
    behind.clear();
    EXPECT_THAT(answer_all(), testing::ElementsAre(82));
    EXPECT_TRUE(board.circuits().empty());
}

TEST_F(CallQueueTest, EachVmHasItsOwnWindowAtTheProxy) {
    const LinkId link = open(a, proxy_peer).link;
    board.settle();
    sent.clear();
    for (int count = 0; count < 100; ++count) say(a, call(a, outside));
    EXPECT_EQ(std::exchange(sent[proxy_peer], {}).size(), call_window);
    open(c, proxy_peer);
    say(proxy_peer, make_status(msg_calls_taken, link));
    board.settle();
    EXPECT_EQ(sent[proxy_peer].size(), call_window / 2);
}

TEST_F(CallQueueTest, TheProxyIsToldWhenOthersHaveADirectCircuit) {
    const auto question = make_status(msg_others_waiting, open(a, proxy_peer).link);
    elapsed += Demand::memory;
    say(proxy_peer, question);
    EXPECT_TRUE(sent[proxy_peer].empty());
    open(b, c);
    elapsed += Demand::memory;
    say(proxy_peer, question);
    EXPECT_EQ(take(proxy_peer, msg_others_waiting).id, question.id);
}

TEST_F(CallQueueTest, AProxyOfTheFirstReleaseNeedsNoWindow) {
    board.channel_closed(proxy_peer, {ENOTCONN, "left"});
    proxy_features = 0;
    greet(proxy_peer);
    sent.clear();
    say(proxy_peer, make_status(msg_link_behind, open(a, proxy_peer).link, EAGAIN));
    for (int count = 0; count < 100; ++count) say(a, call(a, outside));
    EXPECT_EQ(sent[proxy_peer].size(), 100U);
}

TEST_F(CallQueueTest, ALimitOfTheProxyIsAnEventOfItsVm) {
    const LinkId link = open(a, proxy_peer).link;
    say(proxy_peer, make_status(msg_limit_reached, link, static_cast<int>(ProxyLimit::udp_peers)));
    EXPECT_EQ(last_event().vm, "a");
    EXPECT_EQ(last_event().message, "reached the limit on UDP peers");
    EXPECT_FALSE(offer(proxy_peer, make_status(msg_limit_reached, link, proxy_limit_texts.size())));
}

}  // namespace
}  // namespace circuit::control
