// SPDX-License-Identifier: GPL-2.0-or-later
// The proxy's nftables table.
#include <poll.h>

#include "host_fixture.hpp"

namespace circuit::test {
namespace {

using testing::HasSubstr;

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
