// SPDX-License-Identifier: GPL-2.0-or-later
// The proxy's transports, marks and bandwidth limits.
#include "common/transport.hpp"
#include "host_fixture.hpp"

namespace circuit::test {
namespace {

TEST_F(HostTest, TheCongestionControlIsTheOneThatTheOperatorNames) {
    const Socket server = server_at(at("127.0.0.1"));
    dial(server.endpoint, IPPROTO_TCP, "reno");
    using Name = std::array<char, 16>;
    EXPECT_EQ(
        text_of(option_of<Name>(proxy_socket_to(server.endpoint), IPPROTO_TCP, TCP_CONGESTION)),
        "reno");

    const Socket other = server_at(at("127.0.0.1"));
    End end = dial(other.endpoint, IPPROTO_TCP, "no-such-thing");
    write(end, "all the same");
    EXPECT_EQ(hear(accepted_by(other)).bytes, "all the same");
}

TEST_F(HostTest, AnMptcpConnectionCarriesBytesAndIsResetLikeAnother) {
    if (!host_has_mptcp()) GTEST_SKIP() << "this kernel has no MPTCP";
    for (const int protocol : {IPPROTO_MPTCP, IPPROTO_TCP}) {
        const Socket server = server_at(at("127.0.0.1"), protocol);
        End end = dial(server.endpoint, IPPROTO_TCP, "", transport_mptcp);
        EXPECT_EQ(option_of(proxy_socket_to(server.endpoint), SOL_SOCKET, SO_PROTOCOL),
                  IPPROTO_MPTCP);
        const Fd connection = accepted_by(server);
        write(end, "out");
        EXPECT_EQ(hear(connection).bytes, "out");
        ASSERT_EQ(send(connection.get(), "in", 2, 0), 2);
        EXPECT_EQ(read(end, 2), "in");
        tell(make_status(CIRCUIT_MSG_KILL, end.id));
        EXPECT_EQ(hear(connection).error, ECONNRESET);
    }
}

TEST_F(HostTest, SocketsFollowTheVmsMark) {
    NEED_PRIVATE_NETWORK();
    tell_facts(0, 0x51, 0);
    const Socket server = server_at(at("127.0.0.1"));
    dial(server.endpoint, IPPROTO_TCP);
    const Socket client = client_of(share(IPPROTO_TCP));
    put_through(next_call());
    for (const int mark : {0x51, 0x52}) {
        run_until_idle();
        EXPECT_EQ(option_of(proxy_socket_to(server.endpoint), SOL_SOCKET, SO_MARK), mark);
        EXPECT_EQ(option_of(proxy_socket_to(client.endpoint), SOL_SOCKET, SO_MARK), mark);
        tell_facts(0, 0x52, 0);
    }
}

TEST(Bandwidth, HoldsASenderToItsRate) {
    proxy::Bandwidth bandwidth;
    Instant now{1h};
    bandwidth.set_rate(1'000'000, now);
    std::size_t sent = 0;
    int waits = 0;
    for (const Instant end = now + 10s; now < end; now += bandwidth.wait(), ++waits) {
        for (; bandwidth.has_credit(now); sent += 65507) bandwidth.spend(65507);
    }
    EXPECT_NEAR(sent, 10'100'000, 100'000);
    EXPECT_LE(waits, 500);
}

TEST(Bandwidth, SavesUpOnlyABurstAndKeepsADebtOverAReload) {
    proxy::Bandwidth bandwidth;
    bandwidth.set_rate(1000, Instant{1h});
    EXPECT_TRUE(bandwidth.has_credit(Instant{2h}));
    bandwidth.spend(101);
    bandwidth.set_rate(1000, Instant{2h});
    EXPECT_FALSE(bandwidth.has_credit(Instant{2h}));
    bandwidth.set_rate(0, Instant{2h});
    EXPECT_TRUE(bandwidth.has_credit(Instant{2h}));
}

TEST_F(HostTest, AVmInDebtWaitsIdlyOnAllItsCircuitsUntilTheLimitIsLifted) {
    const Socket peer(SOCK_DGRAM, at("127.0.0.1"));
    const Socket server = server_at(at("127.0.0.1"));
    End udp = dial(peer.endpoint, IPPROTO_UDP);
    End tcp = dial(server.endpoint, IPPROTO_TCP);
    judge(FlowVerdict::accept);
    tell_facts(1, 0, 0);
    run_until_idle();
    write_datagram(udp, peer.endpoint, std::string(1500, 'x'));
    EXPECT_EQ(hear(peer.fd).bytes.size(), 1500U);
    write(tcp, "waits");
    run_until_idle();
    EXPECT_EQ(tcp.out.room(), tcp.out.size() - 5);
    tell_facts(0, 0, 0);
    EXPECT_EQ(hear(accepted_by(server)).bytes, "waits");
}

TEST_F(HostTest, CircuitsTakeTurnsUnderALimit) {
    const Socket server = server_at(at("127.0.0.1"));
    End greedy = dial(server.endpoint, IPPROTO_TCP);
    End modest = dial(server.endpoint, IPPROTO_TCP);
    tell_facts(5000, 0, 0);
    run_until_idle();
    write(modest, std::string(1000, 'm'));
    run_until([&] {
        write(greedy, std::string(greedy.out.room().value(), 'g'));
        return modest.out.room() == modest.out.size();
    });
    EXPECT_GT(greedy.out.total(), greedy.out.size());
}

}  // namespace
}  // namespace circuit::test
