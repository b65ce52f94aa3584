// SPDX-License-Identifier: GPL-2.0-or-later
// The framing of control channels, and the operator as its administrator meets it.
#include <sys/stat.h>

#include <fstream>
#include <sstream>

#include "common/host.hpp"
#include "operator/admin/access.hpp"
#include "operator/model/limits.hpp"
#include "rig.hpp"

namespace circuit::test {
namespace {

using testing::AllOf;
using testing::ElementsAre;
using testing::HasSubstr;

class ChannelTest : public testing::Test {
  protected:
    void SetUp() override {
        std::array<int, 2> ends{};
        ASSERT_EQ(socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0, ends.data()), 0);
        peer = Fd(ends[0]);
        channel = Channel::open(loop, std::make_unique<SocketStream>(Fd(ends[1])), Dialect::guest,
                                1 << 20, [] {})
                      .value();
    }

    Result<> feed(Bytes bytes) {
        SocketStream stream(Fd(dup(peer.get())));
        EXPECT_EQ(stream.write(bytes).value(), bytes.size());
        channel->expect_input();
        return channel->receive([&](const Message& message) -> Result<> {
            ids.push_back(message.as<circuit_msg_status>().id);
            return {};
        });
    }

    EventLoop loop = EventLoop::create().value();
    Fd peer;
    std::unique_ptr<Channel> channel;
    std::vector<std::uint64_t> ids;
};

TEST_F(ChannelTest, MessagesMayComeInPiecesAndWithNewFields) {
    struct {
        circuit_msg_status longer = make_status(CIRCUIT_MSG_CLOSED, 1);
        std::uint64_t appended = 0;
        circuit_msg_status plain = make_status(CIRCUIT_MSG_CLOSED, 2);
    } both;
    both.longer.header.length += sizeof(both.appended);
    for (const std::uint8_t& byte : bytes_of(both)) ASSERT_TRUE(feed({&byte, 1}));
    ASSERT_TRUE(feed(bytes_of(both)));
    EXPECT_THAT(ids, ElementsAre(1, 2, 1, 2));
}

TEST_F(ChannelTest, OneTurnIsBounded) {
    std::array<circuit_msg_status, 1000> flood;
    flood.fill(make_status(CIRCUIT_MSG_CLOSED, 1));
    ASSERT_TRUE(feed(bytes_of(flood)));
    EXPECT_LT(ids.size(), flood.size());
    EXPECT_TRUE(channel->has_input());
}

TEST_F(ChannelTest, ABadHeaderIsAViolationBeforeItsBodyComes) {
    EXPECT_TRUE(feed(bytes_of(circuit_header{CIRCUIT_MSG_CLOSED, 8000, 0})).error().violation);
    for (const circuit_header header : {circuit_header{0, 24, 0},
                                        {CIRCUIT_MSG_CLOSED, 16, 0},
                                        {CIRCUIT_MSG_CLOSED, 28, 0},
                                        {msg_flows_stale, 24, 0}}) {
        EXPECT_FALSE(check_header(header, Dialect::guest)) << header.type << " " << header.length;
    }
    auto offer = make_message<circuit_msg_ring>(CIRCUIT_MSG_RING_OFFER);
    offer.pages = 16;
    EXPECT_FALSE(Message::check(bytes_of(offer), Dialect::guest)) << "its references are missing";
}

TEST_F(ChannelTest, APeerThatDoesNotReadCannotGrowTheQueueForEver) {
    const std::vector<std::uint8_t> message(CIRCUIT_MESSAGE_MAX);
    for (int count = 0; count < 10000 && channel->flush(); ++count) channel->send(message);
    EXPECT_FALSE(channel->flush());
    EXPECT_LE(channel->backlog(), 1U << 20);
}

TEST(HostTest, ResolversThatAGuestCannotUseAreLeftOut) {
    std::istringstream text(
        "# nameserver 192.0.2.9\nnameserver 127.0.0.53\nsearch example\n"
        "nameserver 192.0.2.53 # ours\nnameserver fe80::1%eth0\n\tnameserver 2001:db8::53\r\n");
    EXPECT_THAT(parse_resolvers(text),
                ElementsAre(*Address::parse("192.0.2.53"), *Address::parse("2001:db8::53")));
}

class AdminTest : public Rig {
  protected:
    static std::string request(const std::string& command, const std::string& arguments) {
        return R"({"version": 1, "command": ")" + command + '"' + (arguments.empty() ? "" : ", ") +
               arguments + "}\n";
    }
    std::string ask(const std::string& command, const std::string& arguments = "") {
        return admin(request(command, arguments));
    }

    Fd follow() {
        Fd client = connect_unix(directory + admin_socket_name).value();
        const std::string line = request("events", R"("follow": true)");
        EXPECT_EQ(send(client.get(), line.data(), line.size(), 0), line.size());
        return client;
    }
    // Empty at the end of the stream.
    std::string next_line(const Fd& client) {
        std::string line;
        run_until([&] {
            char byte = 0;
            ssize_t count = 0;
            while ((count = recv(client.get(), &byte, 1, 0)) == 1 && byte != '\n') line += byte;
            return count >= 0;
        });
        return line;
    }

    // It starts on line 7 of the policy.
    static std::string share(std::uint16_t port, const std::string& more = "") {
        return "[[share]]\nports = " + std::to_string(port) +
               "\naddress = '127.0.0.1'\nproto = 'tcp'\nvms = 'vm:guest'\nto_port = 80\n" + more;
    }
    static Fd connect_to(const Endpoint& endpoint) {
        Fd client(socket(AF_INET, SOCK_STREAM | SOCK_NONBLOCK, 0));
        const SocketAddress address = socket_address(endpoint, AF_INET);
        EXPECT_TRUE(connect(client.get(), &address.any, sizeof(address)) == 0 ||
                    errno == EINPROGRESS);
        return client;
    }
    // The operator's next request to start a VM.
    Fd await_start_request() {
        Fd request;
        run_until([&] { return bool(request = Fd(accept(launcher_.get(), nullptr, nullptr))); });
        return request;
    }
    // Shares a free port with start_on_demand.
    Endpoint share_on_demand() {
        launcher_ = listen_unix(directory + "/launcher.sock").value();
        const Endpoint endpoint = Outside::bind(SOCK_STREAM).endpoint;
        write_policy(share(endpoint.port, "start_on_demand = true\n"));
        EXPECT_TRUE(service->reload());
        run_until([&] { return service->channels().core().ports().ports().begin()->second.open; });
        return endpoint;
    }
    void TearDown() override {
        launcher_.reset();
        Rig::TearDown();
    }

  private:
    Fd launcher_;
};

TEST_F(AdminTest, BadRequestsGetTheirCodes) {
    for (const std::string& request :
         {std::string("[\n"), std::string("{\"version\": 1}\n"), std::string(5000, ' ')}) {
        EXPECT_THAT(admin(request), HasSubstr(R"("code":"bad-request")"));
    }
    EXPECT_THAT(admin("{\"version\": 2}\n"), HasSubstr(R"("code":"unsupported-version")"));
    EXPECT_THAT(ask("vm"), HasSubstr(R"("code":"unknown-command")"));
}

TEST_F(AdminTest, ABrokenPolicyIsShownAndChangesNothing) {
    write_policy("dprot = 1\n");
    EXPECT_FALSE(service->reload());
    EXPECT_THAT(ask("status"), AllOf(HasSubstr(R"("rules":1,"valid":true)"),
                                     HasSubstr(R"("line":7)"), HasSubstr("dprot")));
    start_operator();
    connect_guest();
    EXPECT_THAT(ask("status"), HasSubstr(R"("valid":false)"));
    EXPECT_THAT(ask("vms"), HasSubstr(R"("state":"unaddressed")"));
}

TEST_F(AdminTest, AMalformedMessageQuarantinesUntilTheNextChannel) {
    tell_operator(circuit_header{999, 8, 0});
    run_until([&] { return counters().violations == 1; });
    EXPECT_THAT(ask("vms"), HasSubstr(R"("state":"quarantined")"));
    connect_guest();
    EXPECT_THAT(ask("vms"), AllOf(HasSubstr(R"("state":"ready")"), HasSubstr(R"("violations":1)")));
}

TEST_F(AdminTest, AnyNameStaysText) {
    static_cast<void>(service->channels().core().add_vm(2, "a\"\n\xff"));
    EXPECT_THAT(ask("vms"), HasSubstr("\"name\":\"a\\\"\\n\xef\xbf\xbd\""));
}

TEST_F(AdminTest, CircuitsShowUsageOrNullIfTheProxyIsStopped) {
    const auto listener = Outside::bind(SOCK_STREAM);
    listen(listener.fd.get(), 1);
    call(listener.endpoint, IPPROTO_TCP);
    GuestEnd end = open();
    write(end, "hello");
    run_until_idle();
    EXPECT_THAT(ask("circuits"), AllOf(HasSubstr(R"("path":"proxy")"),
                                       HasSubstr(R"("rule":"output#1","sent_bytes":5)")));
    auto stopped = std::move(the_proxy);
    EXPECT_THAT(ask("circuits"), HasSubstr(R"("sent_bytes":null)"));
    the_proxy = std::move(stopped);
}

TEST_F(AdminTest, ClientsAreBoundedAndASecondOperatorIsRefused) {
    std::vector<Fd> idle;
    while (idle.size() <= control::limits::admin_clients) {
        idle.push_back(connect_unix(directory + admin_socket_name).value());
    }
    char byte = 0;
    run_until([&] { return recv(idle.back().get(), &byte, 1, 0) == 0; });
    idle.clear();
    run_until_idle();

    control::Service second(loop, directory + "/policy.toml", directory + "/launcher.sock");
    EXPECT_EQ(second.start(directory, Fd()).error().code, EBUSY);
    EXPECT_THAT(ask("status"), HasSubstr(R"("proxy":{"connected":true)"));
}

TEST_F(AdminTest, BadArgumentsGetTheirCodes) {
    const std::string flow = R"("from": "guest", "to": "192.0.2.2", )";
    for (const auto& [command, arguments, code] : std::vector<std::array<std::string, 3>>{
             {"events", R"("follow": "yes")", "bad-request"},
             {"kill", "", "bad-request"},
             {"kill", R"("id": -1)", "bad-request"},
             {"kill", R"("id": 1, "vm": "guest")", "bad-request"},
             {"kill", R"("id": 1)", "not-found"},
             {"kill", R"("vm": "nobody")", "not-found"},
             {"policy-explain", flow + R"("proto": "tcp")", "bad-request"},
             {"policy-explain", flow + R"("proto": "sctp", "port": 1)", "bad-argument"},
             {"policy-explain", flow + R"("proto": "tcp", "port": 65536)", "bad-argument"},
             {"policy-explain", flow + R"("proto": "tcp", "port": 1, "hook": "")", "bad-argument"},
         }) {
        EXPECT_THAT(ask(command, arguments), HasSubstr(R"("code":")" + code)) << arguments;
    }
}

TEST_F(AdminTest, KillAndReloadResetCircuitsAndExplainCountsNothing) {
    const auto listener = Outside::bind(SOCK_STREAM);
    listen(listener.fd.get(), 2);
    call(listener.endpoint, IPPROTO_TCP);
    const CircuitId first = open().id;
    call(listener.endpoint, IPPROTO_TCP);
    const CircuitId second = open().id;
    EXPECT_THAT(ask("policy-explain", R"("from": "guest", "to": "::1", "proto": "udp", "port": 7)"),
                HasSubstr(R"("verdict":"accept")"));
    EXPECT_THAT(ask("policy-show"), HasSubstr(R"("hits":2,"label":"output#1")"));

    EXPECT_THAT(ask("kill", R"("id": )" + std::to_string(first)), HasSubstr(R"({"killed":1})"));
    EXPECT_EQ(await(CIRCUIT_MSG_KILL).id, first);
    write_policy("");
    EXPECT_THAT(ask("policy-reload"),
                AllOf(HasSubstr(R"("loaded":true)"), HasSubstr(R"("reset":1)")));
    EXPECT_EQ(await(CIRCUIT_MSG_KILL).id, second);
    EXPECT_THAT(ask("events"), AllOf(HasSubstr("administrator's kill"), HasSubstr("a reload has")));
}

TEST_F(AdminTest, AnExpiryNeedsNoReload) {
    const auto listener = Outside::bind(SOCK_STREAM);
    listen(listener.fd.get(), 1);
    const auto soon =
        std::chrono::ceil<std::chrono::seconds>(std::chrono::system_clock::now() + 1s);
    write_policy("[[chain.output.rule]]\nto = '127.0.0.1'\nverdict = 'accept'\nexpires = " +
                 policy::to_string(soon) + "\n");
    call(listener.endpoint, IPPROTO_TCP);
    const CircuitId id = open().id;
    ASSERT_TRUE(service->reload());
    EXPECT_EQ(await(CIRCUIT_MSG_KILL).id, id);
    EXPECT_GE(std::chrono::system_clock::now(), soon);
}

TEST_F(AdminTest, WhatTheHostLacksOrUsesFailsAReloadWithItsLine) {
    write_policy("[[chain.output.rule]]\nverdict = 'accept'\ncongestion = 'no_such'\n");
    EXPECT_THAT(ask("policy-reload"),
                AllOf(HasSubstr(R"("loaded":false)"), HasSubstr(R"("line":9)"),
                      HasSubstr("no congestion control")));
    auto listener = Outside::bind(SOCK_STREAM);
    listen(listener.fd.get(), 1);
    write_policy(share(listener.endpoint.port));
    EXPECT_THAT(ask("policy-reload"),
                AllOf(HasSubstr(R"("loaded":false)"), HasSubstr(R"("line":8)"),
                      HasSubstr("already uses"), HasSubstr(R"("rules":1)")));
    EXPECT_THAT(ask("ports"), HasSubstr(R"("result":[])"));

    listener.fd.reset();
    EXPECT_TRUE(service->reload());
    auto claim = make_message<circuit_msg_claim>(CIRCUIT_MSG_CLAIM);
    claim.port = 80;
    claim.protocol = IPPROTO_TCP;
    claim.state = CIRCUIT_CLAIM_SERVING;
    tell_operator(claim);
    run_until_idle();
    EXPECT_TRUE(service->reload()) << "the proxy's socket is not the host's";
    EXPECT_THAT(ask("ports"), AllOf(HasSubstr(R"("error":"")"),
                                    HasSubstr(R"("state":"serving","vm":"guest","vm_port":80)")));
}

TEST_F(AdminTest, AtTheStartAPortInUseCostsOnlyItsShare) {
    const auto listener = Outside::bind(SOCK_STREAM);
    listen(listener.fd.get(), 1);
    write_policy(share(listener.endpoint.port));
    start_operator();
    connect_guest();
    run_until([&] { return !service->channels().core().events().backlog().empty(); });
    EXPECT_THAT(ask("status"), AllOf(HasSubstr(R"("valid":true)"),
                                     testing::ContainsRegex("toml:8:[0-9]+: the host already")));
}

TEST_F(AdminTest, AClientIsHeldWhileItsUnitRunsAndServedOnceTheVmListens) {
    const Fd client = connect_to(share_on_demand());
    const Fd request = await_start_request();
    std::array<char, 16> name{};
    EXPECT_GT(recv(request.get(), name.data(), name.size() - 1, 0), 0);
    EXPECT_STREQ(name.data(), "guest\n");
    auto claim = make_message<circuit_msg_claim>(CIRCUIT_MSG_CLAIM);
    claim.port = 80;
    claim.protocol = IPPROTO_TCP;
    claim.state = CIRCUIT_CLAIM_SERVING;
    tell_operator(claim);
    EXPECT_EQ(await<circuit_msg_setup>(CIRCUIT_MSG_INTRODUCE).destination.port, 80);
}

TEST_F(AdminTest, AUnitThatFailsResetsItsClient) {
    const Fd client = connect_to(share_on_demand());
    await_start_request().reset();
    char byte = 0;
    run_until([&] { return recv(client.get(), &byte, 1, 0) < 0 && errno == ECONNRESET; });
    EXPECT_THAT(ask("events"), HasSubstr(R"("kind":"start-failed")"));
}

TEST_F(AdminTest, FollowersGetEachEventUntilTheyFallBehind) {
    const Fd client = follow();
    EXPECT_THAT(next_line(client), HasSubstr(R"("result":[])"));
    call({*Address::parse("192.0.2.2"), 25}, IPPROTO_TCP);
    EXPECT_THAT(next_line(client),
                AllOf(HasSubstr(R"("kind":"reject")"), HasSubstr(R"("rule":"output#policy")"),
                      HasSubstr(R"("to":{"address":"192.0.2.2","port":25,"vm":null})")));

    const std::string long_message(control::limits::follower_backlog, 'x');
    service->channels().core().events().add_unlimited(
        {control::EventKind::reload, "", std::nullopt, "", long_message});
    EXPECT_EQ(next_line(client), "");
}

TEST_F(AdminTest, FollowersLeaveRoomForOtherClients) {
    std::vector<Fd> followers;
    while (followers.size() < control::limits::admin_followers) {
        EXPECT_THAT(next_line(followers.emplace_back(follow())), HasSubstr("result"));
    }
    EXPECT_THAT(next_line(follow()), HasSubstr(R"("code":"busy")"));
    followers.pop_back();
    run_until_idle();
    EXPECT_THAT(next_line(follow()), HasSubstr("result"));
}

TEST(AccessTest, OnlyRootTheOperatorsUserAndTheGroupAdminister) {
    using control::may_administer;
    EXPECT_TRUE(may_administer({0, {}}, 5, std::nullopt));
    EXPECT_TRUE(may_administer({5, {}}, 5, std::nullopt));
    EXPECT_TRUE(may_administer({7, {20, 30, 7}}, 0, 30));
    EXPECT_FALSE(may_administer({7, {0, 20}}, 0, 30));
    EXPECT_FALSE(may_administer({7, {0}}, 0, std::nullopt));
}

TEST_F(ChannelTest, APeersCredentialsHaveAllItsGroups) {
    std::vector<gid_t> groups(getgroups(0, nullptr));
    ASSERT_GE(getgroups(static_cast<int>(groups.size()), groups.data()), 0);
    groups.push_back(getegid());
    const auto credentials = control::peer_credentials(peer).value();
    EXPECT_EQ(credentials.user, geteuid());
    EXPECT_THAT(credentials.groups, testing::UnorderedElementsAreArray(groups));
}

TEST(LauncherTest, AnyNameIsOneUnitsInstance) {
    EXPECT_EQ(control::start_unit_name("web_1.a:b"), "circuit-start@web_1.a:b.service");
    EXPECT_EQ(control::start_unit_name(".a-b/c *\\\n\xc3\xa9"),
              R"(circuit-start@\x2ea\x2db-c\x20\x2a\x5c\x0a\xc3\xa9.service)");
}

}  // namespace
}  // namespace circuit::test
