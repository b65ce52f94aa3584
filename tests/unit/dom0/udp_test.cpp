// SPDX-License-Identifier: GPL-2.0-or-later
// The proxy's UDP circuits, against real loopback sockets.
#include "rig.hpp"

namespace circuit::test {
namespace {

struct Datagram {
    circuit_datagram header{};
    std::string payload;

    [[nodiscard]] Endpoint peer() const { return Endpoint::from_abi(header.peer); }
};

class UdpTest : public Rig {
  protected:
    UdpTest() { limits.udp_peers.per_vm = 3; }

    GuestEnd connect(const Outside& first) {
        call(first.endpoint, IPPROTO_UDP);
        return open();
    }

    void guest_sends(GuestEnd& end, const Outside& to, const std::string& payload,
                     circuit_datagram header = {}) {
        header.length = payload.size();
        header.peer = to.endpoint.to_abi();
        std::string frame(bytes_of(header).begin(), bytes_of(header).end());
        frame += payload;
        frame.resize(CIRCUIT_FRAME_SIZE(header.length));
        write(end, frame);
    }

    Datagram guest_receives(GuestEnd& end) {
        Datagram datagram;
        auto& header = datagram.header;
        std::memcpy(&header, read(end, sizeof(header)).data(), sizeof(header));
        datagram.payload = read(end, CIRCUIT_FRAME_SIZE(header.length) - sizeof(header));
        EXPECT_EQ(datagram.payload.find_first_not_of('\0', header.length), std::string::npos);
        datagram.payload.resize(header.length);
        return datagram;
    }

    // The sender's address is kept in `proxy_address`.
    std::string receives(const Outside& peer) {
        std::string payload(65536, 0);
        ssize_t count = 0;
        run_until([&] {
            socklen_t size = sizeof(proxy_address);
            count = recvfrom(peer.fd.get(), payload.data(), payload.size(), 0, &proxy_address.any,
                             &size);
            return count >= 0;
        });
        return payload.substr(0, count);
    }

    void answers(const Outside& peer, const std::string& payload) {
        ASSERT_EQ(sendto(peer.fd.get(), payload.data(), payload.size(), 0, &proxy_address.any,
                         sizeof(proxy_address)),
                  static_cast<ssize_t>(payload.size()));
    }

    SocketAddress proxy_address{};
};

TEST_F(UdpTest, DatagramsOfEverySizeKeepTheirBoundaries) {
    const auto peer = Outside::bind(SOCK_DGRAM);
    GuestEnd end = connect(peer);
    for (const std::size_t size : {0, 1, 1500, 1500, 2016, 2017, 4065, 65507, 3}) {
        guest_sends(end, peer, pattern(size));
        EXPECT_EQ(receives(peer), pattern(size));
        answers(peer, pattern(size));
        const Datagram echo = guest_receives(end);
        EXPECT_EQ(echo.payload, pattern(size));
        EXPECT_EQ(echo.peer(), peer.endpoint);
    }
    EXPECT_TRUE(has(CIRCUIT_MSG_RING_WANT));
}

TEST_F(UdpTest, OnePortServesBothFamiliesWithTosAndTtl) {
    const std::array peers{Outside::bind(SOCK_DGRAM), Outside::bind(SOCK_DGRAM, "::1")};
    if (!peers[1].fd) GTEST_SKIP() << "this machine has no IPv6";
    GuestEnd end = connect(peers[0]);
    std::vector<std::uint16_t> ports;
    for (const Outside& peer : peers) {
        const bool v4 = peer.endpoint.address.is_v4();
        const int level = v4 ? IPPROTO_IP : IPPROTO_IPV6;
        proxy::set_option(peer.fd, level, v4 ? IP_RECVTOS : IPV6_RECVTCLASS, 1);
        proxy::set_option(peer.fd, level, v4 ? IP_RECVTTL : IPV6_RECVHOPLIMIT, 1);
        circuit_datagram marked{};
        marked.tos = 0x2a;
        marked.ttl = 9;
        guest_sends(end, peer, "out", marked);

        alignas(cmsghdr) std::array<std::uint8_t, 2 * CMSG_SPACE(sizeof(int))> controls{};
        msghdr message{nullptr, 0, nullptr, 0, controls.data(), controls.size(), 0};
        run_until([&] { return recvmsg(peer.fd.get(), &message, MSG_PEEK) >= 0; });
        EXPECT_THAT(
            (std::array{controls[CMSG_LEN(0)], controls[controls.size() / 2 + CMSG_LEN(0)]}),
            testing::UnorderedElementsAre(0x2a, 9));
        EXPECT_EQ(receives(peer), "out");
        ports.push_back(endpoint_of(proxy_address.any)->port);

        proxy::set_option(peer.fd, level, v4 ? IP_TOS : IPV6_TCLASS, 0x12);
        proxy::set_option(peer.fd, level, v4 ? IP_TTL : IPV6_UNICAST_HOPS, 5);
        answers(peer, "back");
        const Datagram back = guest_receives(end);
        EXPECT_EQ(back.peer(), peer.endpoint);
        EXPECT_EQ(back.header.tos, 0x12);
        EXPECT_EQ(back.header.ttl, 5);
    }
    EXPECT_EQ(ports[0], ports[1]);
}

TEST_F(UdpTest, OnlyAllowedPeersGetThrough) {
    const auto allowed = Outside::bind(SOCK_DGRAM);
    const auto refused = Outside::bind(SOCK_DGRAM, "127.0.0.2");
    const auto stranger = Outside::bind(SOCK_DGRAM);
    GuestEnd end = connect(allowed);
    guest_sends(end, refused, "no");
    guest_sends(end, allowed, "yes");
    const Datagram error = guest_receives(end);
    EXPECT_EQ(error.header.kind, CIRCUIT_DATAGRAM_ERROR);
    EXPECT_EQ(error.header.error, ECONNREFUSED);
    EXPECT_EQ(error.peer(), refused.endpoint);
    EXPECT_EQ(error.payload, "no");
    EXPECT_EQ(receives(allowed), "yes");
    EXPECT_LT(recv(refused.fd.get(), nullptr, 0, 0), 0);

    answers(refused, "refused");
    answers(stranger, "stranger");
    answers(allowed, "allowed");
    EXPECT_EQ(guest_receives(end).payload, "allowed");
}

TEST_F(UdpTest, AClosedPortComesBackAsAnErrorAndCostsNoOtherDatagram) {
    const auto peer = Outside::bind(SOCK_DGRAM);
    // Connected elsewhere, it holds its port and yet answers the proxy as a closed one would.
    const auto closed = Outside::bind(SOCK_DGRAM);
    const SocketAddress elsewhere = socket_address(peer.endpoint, AF_INET);
    ASSERT_EQ(::connect(closed.fd.get(), &elsewhere.any, sizeof(elsewhere)), 0);

    GuestEnd end = connect(closed);
    guest_sends(end, closed, "anyone?");
    guest_sends(end, peer, "next");
    const Datagram error = guest_receives(end);
    EXPECT_EQ(error.header.error, ECONNREFUSED);
    EXPECT_EQ(error.peer(), closed.endpoint);
    EXPECT_EQ(receives(peer), "next");
}

TEST_F(UdpTest, DatagramsBeforeACloseWaitForTheirVerdictAndKeepTheirOrder) {
    const auto first = Outside::bind(SOCK_DGRAM);
    const auto second = Outside::bind(SOCK_DGRAM);
    GuestEnd end = connect(first);
    for (const char* payload : {"1", "2", "3"}) guest_sends(end, second, payload);
    close(end);
    for (const char* payload : {"1", "2", "3"}) EXPECT_EQ(receives(second), payload);
    EXPECT_EQ(await(CIRCUIT_MSG_CLOSE).error, 0U);
}

TEST_F(UdpTest, AReloadJudgesEachPeerAgain) {
    const auto kept = Outside::bind(SOCK_DGRAM);
    const auto withdrawn = Outside::bind(SOCK_DGRAM);
    GuestEnd end = connect(kept);
    guest_sends(end, withdrawn, "before");
    receives(withdrawn);
    write_policy("[[chain.output.rule]]\nto = '127.0.0.1'\nverdict = 'accept'\ndport = " +
                 std::to_string(kept.endpoint.port));
    ASSERT_TRUE(service->reload());
    run_until_idle();

    answers(withdrawn, "withdrawn");
    answers(kept, "kept");
    EXPECT_EQ(guest_receives(end).payload, "kept");
    guest_sends(end, withdrawn, "after");
    EXPECT_EQ(guest_receives(end).header.error, ECONNREFUSED);
}

TEST_F(UdpTest, TheLeastRecentPeerMakesWayAtTheLimit) {
    std::array<Outside, 4> peers;
    for (Outside& peer : peers) peer = Outside::bind(SOCK_DGRAM);
    GuestEnd end = connect(peers[0]);
    for (const Outside& peer : peers) {
        guest_sends(end, peer, "hello");
        EXPECT_EQ(receives(peer), "hello");
    }
    answers(peers[0], "forgotten");
    answers(peers[1], "known");
    EXPECT_EQ(guest_receives(end).payload, "known");
}

TEST_F(UdpTest, AnIdleSocketsPeersMakeWayForANewSocket) {
    std::array<Outside, 4> peers;
    for (Outside& peer : peers) peer = Outside::bind(SOCK_DGRAM);
    GuestEnd idle = connect(peers[0]);
    for (const Outside& peer : std::span(peers).first(3)) {
        guest_sends(idle, peer, "hello");
        receives(peer);
    }
    GuestEnd fresh = connect(peers[3]);
    guest_sends(fresh, peers[3], "query");
    run_until_idle();
    ASSERT_EQ(fresh.in.readable().value(), 0U) << "it bounced";
    EXPECT_EQ(receives(peers[3]), "query");
    await_event("reached the limit on UDP peers");
}

class ForgetfulUdpTest : public UdpTest {
  protected:
    ForgetfulUdpTest() { limits.udp_peer_time = 500ms; }
};

TEST_F(ForgetfulUdpTest, APeerExpiresUnlessItIsInUse) {
    const auto idle = Outside::bind(SOCK_DGRAM);
    const auto busy = Outside::bind(SOCK_DGRAM);
    GuestEnd end = connect(idle);
    guest_sends(end, idle, "hello");
    receives(idle);
    guest_sends(end, busy, "hello");
    receives(busy);
    for (const Instant until = loop.now() + 4 * limits.udp_peer_time; loop.now() < until;) {
        answers(busy, "again");
        ASSERT_EQ(guest_receives(end).payload, "again");
    }
    answers(idle, "forgotten");
    answers(busy, "known");
    EXPECT_EQ(guest_receives(end).payload, "known");
}

TEST_F(UdpTest, EachDatagramOfAFloodIsDeliveredOrCounted) {
    const auto peer = Outside::bind(SOCK_DGRAM);
    GuestEnd end = connect(peer);
    guest_sends(end, peer, "hello");
    receives(peer);
    constexpr std::size_t flood = 100;
    const std::string payload = pattern(30000);
    for (std::size_t count = 0; count < flood; ++count) answers(peer, payload);

    std::size_t delivered = 0;
    for (; run_until_idle(), end.in.readable().value() != 0; ++delivered) {
        EXPECT_EQ(guest_receives(end).payload, payload);
    }
    EXPECT_GT(delivered, 1U);
    EXPECT_LT(delivered, flood);
    run_until([&] { return counters().datagrams_dropped == flood - delivered; });
}

TEST_F(UdpTest, AnImpossibleFrameResetsTheCircuit) {
    const auto peer = Outside::bind(SOCK_DGRAM);
    GuestEnd end = connect(peer);
    circuit_datagram header{};
    header.kind = 9;
    guest_sends(end, peer, "", header);
    EXPECT_EQ(await(CIRCUIT_MSG_CLOSE).error, ECONNRESET);
    run_until([&] { return counters().violations == 1; });
}

}  // namespace
}  // namespace circuit::test
