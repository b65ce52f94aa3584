// SPDX-License-Identifier: GPL-2.0-or-later
// The DNS answers that the proxy reports.
#include "host_fixture.hpp"
#include "proxy/circuit/dns_watch.hpp"

namespace circuit::test {
namespace {

using testing::ElementsAre;
using testing::IsEmpty;
using testing::Not;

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

}  // namespace
}  // namespace circuit::test
