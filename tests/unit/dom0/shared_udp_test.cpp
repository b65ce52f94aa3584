// SPDX-License-Identifier: GPL-2.0-or-later
// Clients and peers of shared UDP ports, in the proxy.
#include "host_fixture.hpp"

namespace circuit::test {
namespace {

TEST_F(HostTest, EachUdpClientIsJudgedAndJudgedAgain) {
    const Endpoint server = share(IPPROTO_UDP);
    const Socket welcome = client_of(server, SOCK_DGRAM);
    End end = expect_udp_service(welcome, server);
    const Socket stranger = client_of(server, SOCK_DGRAM);
    stranger.send("refused");
    judge(FlowVerdict::reject);
    run_until_idle();
    stranger.send("refused again");
    welcome.send("three");
    EXPECT_EQ(read_datagram(end).second, "three");

    tell(make_status(msg_flows_stale, 0));
    EXPECT_EQ(judge(FlowVerdict::drop).flags, flow_inbound | flow_again);
    run_until_idle();
    welcome.send("no longer");
    stranger.send("now");
    judge(FlowVerdict::accept);
    EXPECT_EQ(read_datagram(end).second, "now");
}

TEST_F(HostTest, TheHolderSendsFromTheSharedPortUntilItLosesIt) {
    const Endpoint server = share(IPPROTO_UDP);
    const Socket peer(SOCK_DGRAM, at("127.0.0.9"));
    End end = dial(peer.endpoint, IPPROTO_UDP);
    write_datagram(end, peer.endpoint, "hello");
    EXPECT_EQ(judge(FlowVerdict::accept).flags, 0U);
    EXPECT_EQ(hear(peer.fd).from, server);
    peer.connect(server);
    peer.send("reply");
    EXPECT_EQ(read_datagram(end).second, "reply");
    EXPECT_EQ(count(msg_flow_query) + count(CIRCUIT_MSG_CONNECT), 0U);

    const Socket other(SOCK_DGRAM, at("127.0.0.9"));
    ++port.holder;
    ASSERT_EQ(open_port(), 0U);
    write_datagram(end, other.endpoint, "from elsewhere");
    judge(FlowVerdict::accept);
    EXPECT_NE(hear(other.fd).from, server);
    peer.send("for the next holder");
    EXPECT_EQ(next_call().port, port.id);
    EXPECT_EQ(end.in.readable(), 0U);
}

TEST_F(HostTest, APeerFromBeforeThePortWasSharedGetsTheSharedPortToo) {
    const Socket peer(SOCK_DGRAM, at("127.0.0.9"));
    End end = dial(peer.endpoint, IPPROTO_UDP);
    judge(FlowVerdict::accept);
    write_datagram(end, peer.endpoint, "early");
    const Endpoint own_port = hear(peer.fd).from;

    const Endpoint server = share(IPPROTO_UDP);
    write_datagram(end, peer.endpoint, "later");
    EXPECT_EQ(hear(peer.fd).from, server);
    for (const Endpoint& to : {own_port, server}) {
        peer.connect(to);
        peer.send("reply");
        EXPECT_EQ(read_datagram(end).second, "reply");
    }
}

TEST_F(HostTest, ClosingAUdpPortSendsTheLastAnswerAndEndsItsCircuit) {
    const Endpoint server = share(IPPROTO_UDP);
    const Socket client = client_of(server, SOCK_DGRAM);
    End end = expect_udp_service(client, server);
    run_until_idle();
    ++end.bell;  // so that the operator's message is the first that the proxy hears
    write_datagram(end, client.endpoint, "goodbye");
    tell(make_status(msg_port_close, port.id));
    EXPECT_EQ(hear(client.fd).bytes, "goodbye");
    EXPECT_EQ(await(CIRCUIT_MSG_CLOSE).id, end.id);
    EXPECT_TRUE(Socket(SOCK_DGRAM, server).fd);
}

TEST_F(HostTest, AFloodOfUdpClientsAsksBoundedQuestionsAndSparesTheOthers) {
    const Endpoint server = share(IPPROTO_UDP);
    const Socket known = client_of(server, SOCK_DGRAM);
    End end = expect_udp_service(known, server);
    for (int next = 0; next < 1200; ++next) {
        const Address address = Address::from_v4(
            {127, 1, static_cast<std::uint8_t>(next >> 8), static_cast<std::uint8_t>(next)});
        const Socket stranger(SOCK_DGRAM, {address, 0});
        stranger.connect(server);
        stranger.send("flood");
        step(0ms);
    }
    run_until_idle();
    known.send("through");
    EXPECT_EQ(read_datagram(end).second, "through");
    EXPECT_LE(count(msg_flow_query), proxy::limits::open_client_questions);
    EXPECT_GT(await<circuit_msg_usage>(msg_datagrams_dropped).sent, 0U);
}

}  // namespace
}  // namespace circuit::test
