// SPDX-License-Identifier: GPL-2.0-or-later
// What the proxy does on the host for the operator: shared ports, transports, marks, bandwidth,
// DNS answers and the nftables table.
#include <fcntl.h>
#include <net/if.h>
#include <poll.h>
#include <sched.h>
#include <sys/ioctl.h>

#include "common/transport.hpp"
#include "lone_proxy.hpp"
#include "proxy/dns_watch.hpp"

namespace circuit::test {
namespace {

using namespace std::string_literals;
using testing::ElementsAre;
using testing::HasSubstr;
using testing::IsEmpty;
using testing::Not;

// Moves the test into a network namespace of its own, with only a loopback interface. Whatever
// binds every address or a low port, or programs nftables, needs one.
class PrivateNetwork {
  public:
    PrivateNetwork() : home_(open("/proc/self/ns/net", O_RDONLY | O_CLOEXEC)) {
        if (!home_ || unshare(CLONE_NEWNET) < 0) {
            home_.reset();
            return;
        }
        ifreq loopback{};
        std::string_view("lo").copy(loopback.ifr_name, IFNAMSIZ);
        loopback.ifr_flags = IFF_UP;
        EXPECT_EQ(ioctl(Fd(socket(AF_INET, SOCK_DGRAM, 0)).get(), SIOCSIFFLAGS, &loopback), 0);
    }
    ~PrivateNetwork() { EXPECT_TRUE(!home_ || setns(home_.get(), CLONE_NEWNET) == 0); }

    explicit operator bool() const { return static_cast<bool>(home_); }

  private:
    Fd home_;
};

#define NEED_PRIVATE_NETWORK()    \
    const PrivateNetwork network; \
    if (!network) GTEST_SKIP() << "making a network namespace takes root"

// The proxy's end of a connection. It is in this process, among our own descriptors.
int proxy_socket_to(const Endpoint& peer) {
    for (int fd = 0; fd < FD_SETSIZE; ++fd) {
        SocketAddress address{};
        socklen_t size = sizeof(address);
        if (getpeername(fd, &address.any, &size) == 0 && endpoint_of(address.any) == peer)
            return fd;
    }
    return -1;
}

template <typename Value = int>
Value option_of(int fd, int level, int name) {
    Value value{};
    socklen_t size = sizeof(value);
    EXPECT_EQ(getsockopt(fd, level, name, &value, &size), 0);
    return value;
}

class HostTest : public LoneProxy {
  protected:
    HostTest() { limits.waiting_clients.per_vm = 2; }

    std::uint32_t open_port() {
        tell(port);
        return await(msg_port_result).error;
    }
    // Returns where clients find it.
    Endpoint share(int protocol, const char* address = "127.0.0.1", std::uint8_t flags = 0) {
        const Endpoint free =
            Socket(protocol == IPPROTO_TCP ? SOCK_STREAM : SOCK_DGRAM, at(address)).endpoint;
        ++port.id;
        port.holder = vm;
        port.guest_port = guest_port;
        port.address = free.address.bytes();
        port.port = free.port;
        port.protocol = protocol;
        port.flags = port_serving | flags;
        EXPECT_EQ(open_port(), 0U);
        return free;
    }
    static Socket client_of(const Endpoint& server, int type = SOCK_STREAM) {
        Socket client(type, at(server.address.is_v4() ? "127.0.0.9" : "::1"));
        client.connect(server);
        return client;
    }
    static Socket server_at(const Endpoint& endpoint, int protocol = 0) {
        Socket server(SOCK_STREAM, endpoint, protocol);
        EXPECT_EQ(listen(server.fd.get(), 8), 0);
        return server;
    }
    Fd accepted_by(const Socket& server) {
        Fd connection;
        run_until([&] {
            connection = Fd(accept4(server.fd.get(), nullptr, nullptr, SOCK_NONBLOCK));
            return static_cast<bool>(connection);
        });
        return connection;
    }
    CallMessage next_call() { return await<CallMessage>(CIRCUIT_MSG_CONNECT); }

    void expect_tcp_service(const Endpoint& server) {
        const Socket client = client_of(server);
        const CallMessage call = next_call();
        EXPECT_EQ(call.port, port.id);
        EXPECT_EQ(Endpoint::from_abi(call.setup.source), client.endpoint);
        EXPECT_EQ(Endpoint::from_abi(call.setup.destination), server);
        client.send("question");
        End end = put_through(call);
        EXPECT_EQ(read(end, 8), "question");
        run_until_idle();
        write(end, "answer");
        EXPECT_EQ(hear(client.fd).bytes, "answer");
    }

    // The client is connected, so it hears only an answer from the address that it used.
    End expect_udp_service(const Socket& client, const Endpoint& server) {
        client.send("one");
        client.send("two");
        const CallMessage call = next_call();
        EXPECT_EQ(call.setup.flags, CIRCUIT_SETUP_OUTSIDE);
        End end = put_through(call);
        const FlowMessage flow = judge(FlowVerdict::accept);
        EXPECT_EQ(flow.flags, flow_inbound);
        EXPECT_EQ(flow.port, port.id);
        EXPECT_EQ(Endpoint::from_abi(flow.local), server);
        EXPECT_EQ(read_datagram(end), std::pair(client.endpoint, "one"s));
        EXPECT_EQ(read_datagram(end).second, "two");
        write_datagram(end, client.endpoint, "answer");
        EXPECT_EQ(hear(client.fd).bytes, "answer");
        EXPECT_EQ(count(msg_flow_query), 0U);
        return end;
    }

    PortMessage port = make_message<PortMessage>(msg_port_open);
};

// ---- Shared TCP ports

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

// ---- Shared UDP ports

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

// ---- Transports, marks and bandwidth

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

// ---- DNS

std::string dns_name(std::initializer_list<std::string> labels) {
    std::string name;
    for (const std::string& label : labels) name += static_cast<char>(label.size()) + label;
    return name + '\0';
}

std::string dns_record(const std::string& name, char type, char ttl, const std::string& data) {
    return name + std::string{0, type, 0, 1, 0, 0, 0, ttl, 0, static_cast<char>(data.size())} +
           data;
}

// A response if there are records.
std::string dns_message(char id, const std::string& name, char type,
                        std::initializer_list<std::string> records = {}) {
    const auto count = static_cast<char>(records.size());
    std::string message{0, id, count == 0 ? '\x01' : '\x81', 0, 0, 1, 0, count, 0, 0, 0, 0};
    message += name + std::string{0, type, 0, 1};
    for (const std::string& record : records) message += record;
    return message;
}

Bytes bytes_in(const std::string& text) {
    return {reinterpret_cast<const std::uint8_t*>(text.data()), text.size()};
}

struct Lookup {
    std::string www = dns_name({"WWW", "example", "org"});
    std::string cdn = dns_name({"cdn", "example", "net"});
    std::string edge = dns_name({"edge", "example", "net"});
    std::string query = dns_message(1, www, 1);
    std::string response =
        dns_message(1, www, 1,
                    {dns_record(www, 5, 30, cdn), dns_record(cdn, 5, 90, edge),
                     dns_record(edge, 1, 60, {'\xc0', 0, 2, 7}),
                     dns_record(dns_name({"other", "example"}), 1, 60, {'\xc0', 0, 2, 8})});
    Address server = at("192.0.2.53").address;
    proxy::DnsWatch watch;

    DnsAnswer hear(const std::string& message) {
        return watch.on_response(server, bytes_in(message)).value_or(DnsAnswer());
    }
};

TEST(DnsWatch, FollowsTheChainOfAliases) {
    Lookup lookup;
    lookup.watch.on_query(lookup.server, bytes_in(lookup.query));
    const DnsAnswer answer = lookup.hear(lookup.response);
    EXPECT_EQ(answer.name, "www.example.org");
    EXPECT_THAT(answer.aliases, testing::Contains("cdn.example.net"));
    EXPECT_THAT(answer.aliases, testing::IsSubsetOf({"cdn.example.net", "edge.example.net"}));
    EXPECT_THAT(answer.addresses, ElementsAre(at("192.0.2.7").address));
    EXPECT_EQ(answer.ttl_s, 30U);

    lookup.watch.on_query(lookup.server, bytes_in(dns_message(2, lookup.www, 28)));
    const auto v6 = dns_record(lookup.www, 28, 5, std::string(15, 0) + '\1');
    EXPECT_THAT(lookup.hear(dns_message(2, lookup.www, 28, {v6})).addresses,
                ElementsAre(at("::1").address));
}

TEST(DnsWatch, BelievesOnlyTheAnswerToAnOpenQuestion) {
    Lookup lookup;
    lookup.watch.on_query(at("192.0.2.54").address, bytes_in(lookup.query));
    for (const auto& query : {dns_message(2, lookup.www, 1), dns_message(1, lookup.cdn, 1),
                              dns_message(1, lookup.www, 28), lookup.response}) {
        lookup.watch.on_query(lookup.server, bytes_in(query));
    }
    EXPECT_THAT(lookup.hear(lookup.response).addresses, IsEmpty());
    lookup.watch.on_query(lookup.server, bytes_in(lookup.query));
    EXPECT_THAT(lookup.hear(lookup.response).addresses, Not(IsEmpty()));
    EXPECT_THAT(lookup.hear(lookup.response).addresses, IsEmpty());
}

TEST(DnsWatch, IgnoresCutMessagesAndALabelThatHidesADot) {
    Lookup lookup;
    for (std::size_t size = 0; size < lookup.response.size(); ++size) {
        lookup.watch.on_query(lookup.server, bytes_in(lookup.query.substr(0, size)));
        EXPECT_THAT(lookup.hear(lookup.response.substr(0, size)).addresses, IsEmpty()) << size;
    }
    const std::string sly = dns_name({"www.example", "org"});
    lookup.watch.on_query(lookup.server, bytes_in(dns_message(3, sly, 1)));
    EXPECT_THAT(lookup.hear(dns_message(3, sly, 1, {dns_record(sly, 1, 9, "abcd")})).addresses,
                IsEmpty());
}

class DnsTest : public HostTest {
  protected:
    DnsAnswer await_answer() {
        DnsAnswer answer = DnsAnswer::decode(await_message(msg_dns_answer)).value();
        EXPECT_EQ(answer.name, "www.example.org");
        EXPECT_EQ(answer.server, resolver.address);
        EXPECT_THAT(answer.addresses, ElementsAre(at("192.0.2.7").address));
        run_until_idle();
        return answer;
    }
    void note(const DnsAnswer& answer) {
        tell(DnsNoted{{msg_dns_noted, sizeof(DnsNoted), 0}, answer.id, answer.link});
    }

    Endpoint resolver = at("127.0.0.53", 53);
    Lookup lookup;
};

TEST_F(DnsTest, AnAnswerOverUdpWaitsForTheOperatorOnlyIfThatWantsIt) {
    NEED_PRIVATE_NETWORK();
    const Socket server(SOCK_DGRAM, resolver);
    End end = dial(resolver, IPPROTO_UDP);
    judge(FlowVerdict::accept);
    write_datagram(end, resolver, lookup.query);
    server.connect(hear(server.fd).from);
    server.send(lookup.response);
    EXPECT_EQ(read_datagram(end).second, lookup.response);

    tell_facts(0, 0, link_reports_dns);
    run_until_idle();
    EXPECT_EQ(count(msg_dns_answer), 0U);
    write_datagram(end, resolver, lookup.query);
    hear(server.fd);
    server.send(lookup.response);
    const DnsAnswer answer = await_answer();
    EXPECT_EQ(end.in.readable(), 0U);
    note(answer);
    EXPECT_EQ(read_datagram(end).second, lookup.response);
}

TEST_F(DnsTest, AnswersOverTcpAreIncompleteUntilTheOperatorHasNotedThem) {
    NEED_PRIVATE_NETWORK();
    const auto framed = [](const std::string& message) {
        return std::string{0, static_cast<char>(message.size())} + message;
    };
    tell_facts(0, 0, link_reports_dns);
    const Socket server = server_at(resolver);
    End end = dial(resolver, IPPROTO_TCP);
    const std::string queries = framed(lookup.query) + framed("") + framed(lookup.query);
    write(end, queries.substr(0, 1));
    run_until_idle();
    write(end, queries.substr(1));
    Fd connection = accepted_by(server);
    for (std::string heard; heard != queries;) heard += hear(connection).bytes;
    const std::string one = framed(lookup.response);
    ASSERT_EQ(send(connection.get(), (one + one).data(), 2 * one.size(), 0), 2 * std::ssize(one));
    connection.reset();

    for (int turn = 0; turn < 2; ++turn) {
        const DnsAnswer answer = await_answer();
        EXPECT_EQ(end.in.readable(), one.size() - 1);
        EXPECT_FALSE(end.in.finished());
        note(answer);
        EXPECT_EQ(read(end, one.size()), one);
    }
    run_until([&] { return end.in.finished(); });
}

// ---- nftables

TEST_F(HostTest, ATableThatCannotBeMadeIsReported) {
    const auto send = [&](Bytes list) { tell_bytes(list); };
    send_list(msg_table_vms, 0, std::vector<TableVm>(table_vms_max + 1), send);
    tell(make_status(msg_table_commit, 1));
    EXPECT_EQ(await(msg_table_result).error, E2BIG);
    tell(make_status(msg_table_commit, 2));
    EXPECT_EQ(await(msg_table_result).error, EOPNOTSUPP);
}

std::string output_of(const char* command) {
    const Handle<FILE, pclose> pipe(popen(command, "r"));
    std::string text(1 << 16, 0);
    text.resize(fread(text.data(), 1, text.size(), pipe.get()));
    return text;
}

class TableTest : public testing::Test {
  protected:
    void SetUp() override {
        if (!network) GTEST_SKIP() << "making a network namespace takes root";
        if (!proxy::make_nftables_table()->replace({}))
            GTEST_SKIP() << "this kernel has no nftables";
        state.ports = {{8000, 8099, IPPROTO_TCP, {}},
                       {8050, 8100, IPPROTO_TCP, {}},
                       {65535, 65535, IPPROTO_UDP, {}}};
        state.vms.push_back({0x51, {}});
        set_text(state.vms[0].name, "we\"b\n");
        state.sources[1] = {range("127.0.0.8", "127.0.0.9"), range("127.0.0.9", "127.0.0.15"),
                            range("::1", "::1")};
        state.sources[2] = {range("127.0.0.9", "127.0.0.9")};
        state.rules = {{at("127.0.0.2").address.bytes(), 0, 2, FlowVerdict::accept, 8000, 8000, 0},
                       {{}, 0, 3, FlowVerdict::drop, 8000, 8099, port_every_address},
                       {{}, 40, 1, FlowVerdict::reject, 8000, 8099, port_every_address}};
    }

    static TableRange range(const char* first, const char* last) {
        return {at(first).address.bytes(), at(last).address.bytes()};
    }
    // Returns the connection's error.
    static int visit(const char* from, const char* to, int mark = 0) {
        const Socket server(SOCK_STREAM, at(to, 8000));
        EXPECT_EQ(listen(server.fd.get(), 1), 0);
        const Socket client(SOCK_STREAM, at(from));
        proxy::set_option(client.fd, SOL_SOCKET, SO_MARK, mark);
        client.connect(server.endpoint);
        pollfd outcome{client.fd.get(), POLLOUT, 0};
        EXPECT_EQ(poll(&outcome, 1, 30'000), 1);
        return option_of(client.fd.get(), SOL_SOCKET, SO_ERROR);
    }
    std::uint64_t packets(CounterKind kind, std::uint64_t key) {
        const auto counters = table->counters().value();
        for (const TableCounter& counter : counters) {
            if (counter.kind == kind && counter.key == key) return counter.packets;
        }
        return 0;
    }

    PrivateNetwork network;
    std::unique_ptr<proxy::Table> table = proxy::make_nftables_table();
    proxy::TableState state;
};

TEST_F(TableTest, ARefusedClientNeverCompletesAHandshakeWhileTheProxyLives) {
    ASSERT_TRUE(table->replace(state));
    EXPECT_EQ(visit("127.0.0.9", "127.0.0.1"), ECONNREFUSED);
    EXPECT_EQ(visit("127.0.0.15", "127.0.0.2"), ECONNREFUSED);
    EXPECT_EQ(visit("::1", "::1"), ECONNREFUSED);
    EXPECT_EQ(visit("127.0.0.9", "127.0.0.2"), 0);
    EXPECT_EQ(visit("127.0.0.16", "127.0.0.1"), 0);
    EXPECT_EQ(packets(CounterKind::rule, 40), 3U);
    table.reset();
    EXPECT_EQ(visit("127.0.0.9", "127.0.0.1"), 0);
}

TEST_F(TableTest, CountersLastOverCommitsAndAFailedOneChangesNothing) {
    ASSERT_TRUE(table->replace(state));
    EXPECT_EQ(visit("127.0.0.9", "127.0.0.1", 0x51), ECONNREFUSED);
    EXPECT_FALSE(proxy::make_nftables_table()->replace({}));
    for (std::uint32_t next = 0; next < 20'000; ++next) {
        const auto address = Address::from_v4(
            {10, static_cast<std::uint8_t>(next >> 8), static_cast<std::uint8_t>(next), 1});
        state.sources[1].push_back({address.bytes(), address.bytes()});
    }
    for (std::uint32_t mark = 0x100; mark < 0x500; ++mark) state.vms.push_back({mark, {}});
    ASSERT_TRUE(table->replace(state));
    EXPECT_EQ(visit("127.0.0.9", "127.0.0.1", 0x51), ECONNREFUSED);
    EXPECT_EQ(packets(CounterKind::vm, 0x51), 2U);
    EXPECT_EQ(packets(CounterKind::rule, 40), 2U);
    EXPECT_EQ(table->counters().value().size(), state.vms.size() + 1);
}

TEST_F(TableTest, NftListsItBesideTheHostsOwnRules) {
    if (output_of("nft add table inet host && echo made") != "made\n") GTEST_SKIP() << "no nft";
    state.sources[2].push_back(range("::", "ffff:ffff:ffff:ffff:ffff:ffff:ffff:ffff"));
    ASSERT_TRUE(table->replace(state));
    const std::string ruleset = output_of("nft list ruleset");
    for (const char* part :
         {"table inet host", "elements = { 8000-8100 }", "elements = { 65535 }", "127.0.0.8/29",
          "0.0.0.0/0", "ip6 saddr @clients_1_v6 tcp dport 8000-8099 counter name \"rule_40\"",
          "\"rule_40\" reject with tcp reset",
          "meta mark 0x00000051 counter name \"vm_00000051\" comment \"we?b?\""}) {
        EXPECT_THAT(ruleset, HasSubstr(part));
    }
    table.reset();
    EXPECT_EQ(output_of("nft list tables"), "table inet host\n");
}

}  // namespace
}  // namespace circuit::test
