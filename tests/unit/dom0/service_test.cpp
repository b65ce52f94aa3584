// SPDX-License-Identifier: GPL-2.0-or-later
// The framing of control channels, and the operator as its administrator meets it.
#include <sstream>

#include "operator/host.hpp"
#include "operator/limits.hpp"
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
    EXPECT_THAT(control::parse_resolvers(text),
                ElementsAre(*Address::parse("192.0.2.53"), *Address::parse("2001:db8::53")));
}

class AdminTest : public Rig {
  protected:
    std::string ask(const std::string& command) {
        return admin(R"({"version": 1, "command": ")" + command + "\"}\n");
    }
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
    static_cast<void>(service->exchange().switchboard().add_vm(2, "a\"\n\xff"));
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

    control::Service second(loop, directory + "/policy.toml");
    EXPECT_EQ(second.start(directory, Fd()).error().code, EBUSY);
    EXPECT_THAT(ask("status"), HasSubstr(R"("proxy":{"connected":true})"));
}

}  // namespace
}  // namespace circuit::test
