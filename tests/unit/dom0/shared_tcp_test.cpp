// SPDX-License-Identifier: GPL-2.0-or-later
// Outside clients of shared TCP ports, in the proxy.
#include "host_fixture.hpp"

namespace circuit::test {
namespace {

using testing::ElementsAre;

TEST_F(HostTest, AGuestSeesTheRealAddressOfAClient) { expect_tcp_service(share(IPPROTO_TCP)); }

TEST_F(HostTest, APortOfEveryAddressServesBothFamilies) {
    NEED_PRIVATE_NETWORK();
    const std::uint16_t tcp = share(IPPROTO_TCP, "127.0.0.1", port_every_address).port;
    for (const char* address : {"127.0.0.5", "::1"}) expect_tcp_service(at(address, tcp));
    const std::uint16_t udp = share(IPPROTO_UDP, "127.0.0.1", port_every_address).port;
    for (const char* address : {"127.0.0.5", "::1"}) {
        expect_udp_service(client_of(at(address, udp), SOCK_DGRAM), at(address, udp));
    }
}

TEST_F(HostTest, AnOperatorOfTheFirstReleaseGetsNoMessageThatItDoesNotKnow) {
    const Socket peer(SOCK_DGRAM, at("127.0.0.9"));
    for (std::size_t call = 0; call < call_window; ++call) dial(peer.endpoint, IPPROTO_UDP);
    run_until_idle();
    EXPECT_EQ(count(msg_calls_taken), 0U);
}

TEST_F(HostTest, APortThatTheHostUsesIsAnError) {
    const Socket server = server_at(at("127.0.0.1"));
    port.id = 1;
    port.protocol = IPPROTO_TCP;
    port.address = server.endpoint.address.bytes();
    port.port = server.endpoint.port;
    EXPECT_EQ(open_port(), EADDRINUSE);
}

TEST_F(HostTest, APortListensOnlyWhileTheOperatorWantsIt) {
    const Endpoint server = share(IPPROTO_TCP);
    port.flags = 0;
    ASSERT_EQ(open_port(), 0U);
    EXPECT_EQ(hear(client_of(server).fd).error, ECONNREFUSED);
    port.flags = port_serving;
    ASSERT_EQ(open_port(), 0U);
    expect_tcp_service(server);
    restart_operator();
    EXPECT_EQ(hear(client_of(server).fd).error, ECONNREFUSED);
}

TEST_F(HostTest, AGuestsAnswerMayOvertakeTheRoute) {
    const Socket client = client_of(share(IPPROTO_TCP));
    const circuit_msg_setup route = route_for(next_call());
    End end = accept(route);
    write(end, "greeting");
    run_until_idle();
    tell(route);
    EXPECT_EQ(hear(client.fd).bytes, "greeting");
}

TEST_F(HostTest, AClientIsPassedOnUntilAVmTakesIt) {
    const Socket client = client_of(share(IPPROTO_TCP));
    const circuit_msg_setup refused = route_for(next_call());
    tell(refused);
    say(proxy::make_refusal(refused.id, refused.cookie, ECONNREFUSED));
    EXPECT_EQ(await(CIRCUIT_MSG_CLOSED).error, ECONNREFUSED);

    circuit_msg_setup forged = route_for(next_call());
    EXPECT_NE(forged.cookie, refused.cookie);
    tell(forged);
    run_until_idle();
    ++forged.cookie;
    accept(forged);
    EXPECT_EQ(await(CIRCUIT_MSG_CLOSED).flags, CIRCUIT_STATUS_VIOLATION);

    const CallMessage third = next_call();
    EXPECT_THAT(std::vector(third.tried.begin(), third.tried.begin() + 3), ElementsAre(vm, vm, 0));
    End end = put_through(third);
    write(end, "at last");
    EXPECT_EQ(hear(client.fd).bytes, "at last");
}

TEST_F(HostTest, AClientOutlivesTheVmThatWasCalledButNotARejection) {
    const Socket client = client_of(share(IPPROTO_TCP));
    tell(route_for(next_call()));
    tell(make_status(CIRCUIT_MSG_LINK_DOWN, link));
    const CallMessage again = next_call();
    EXPECT_EQ(again.tried[0], vm);
    tell(make_status(CIRCUIT_MSG_REJECT, again.setup.cookie, ECONNREFUSED));
    EXPECT_EQ(hear(client.fd).error, ECONNRESET);
}

TEST_F(HostTest, ClosingAPortResetsOnlyTheClientsThatWait) {
    const Endpoint server = share(IPPROTO_TCP);
    const Socket served = client_of(server);
    End end = put_through(next_call());
    const Socket waiting = client_of(server);
    const CallMessage call = next_call();
    tell(make_status(msg_port_close, port.id));
    EXPECT_EQ(await(msg_call_abandoned).id, call.setup.cookie);
    EXPECT_EQ(hear(waiting.fd).error, ECONNRESET);
    const CircuitId late = put_through(call).id;
    EXPECT_EQ(await(CIRCUIT_MSG_CLOSED).id, late);
    EXPECT_EQ(await(CIRCUIT_MSG_CLOSE).id, late);

    write(end, "still here");
    EXPECT_EQ(hear(served.fd).bytes, "still here");
    the_proxy.reset();
    EXPECT_EQ(hear(served.fd).error, ECONNRESET);
}

TEST_F(HostTest, ClientsBeyondTheLimitStayInTheBacklog) {
    const Endpoint server = share(IPPROTO_TCP);
    const std::array clients{client_of(server), client_of(server), client_of(server)};
    const CallMessage first = next_call();
    next_call();
    run_until_idle();
    EXPECT_EQ(count(CIRCUIT_MSG_CONNECT), 0U);
    put_through(first);
    EXPECT_EQ(Endpoint::from_abi(next_call().setup.source), clients[2].endpoint);
}

class ImpatientHostTest : public HostTest {
  protected:
    ImpatientHostTest() { limits.answer_time = 15ms; }
};

TEST_F(ImpatientHostTest, ASilentGuestLosesTheClientAndAttemptsAreBounded) {
    const Socket client = client_of(share(IPPROTO_TCP));
    for (std::size_t attempt = 0; attempt <= call_attempts; ++attempt) tell(route_for(next_call()));
    EXPECT_EQ(hear(client.fd).error, ECONNRESET);
    EXPECT_EQ(await(CIRCUIT_MSG_CLOSED).error, EHOSTUNREACH);
}

class HastyHostTest : public HostTest {
  protected:
    HastyHostTest() { limits.call_time = 30ms; }
};

TEST_F(HastyHostTest, ACallThatIsHeldTooLongIsAbandoned) {
    const Socket client = client_of(share(IPPROTO_TCP));
    const CallMessage call = next_call();
    EXPECT_EQ(await(msg_call_abandoned).id, call.setup.cookie);
    EXPECT_EQ(hear(client.fd).error, ECONNRESET);
}

}  // namespace
}  // namespace circuit::test
