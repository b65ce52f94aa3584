// SPDX-License-Identifier: GPL-2.0-or-later
// Proxies in network VMs, which the operator does not trust.
#include "board.hpp"

namespace circuit::control {
namespace {

constexpr const char* two_uplinks = R"(
[vm.d]
address = "198.51.100.14"
uplink = "net"
[vm.e]
address = "198.51.100.15"
uplink = "vpn"
[[share]]
ports = 8080
proto = "tcp"
vms = "vm:d"
)";

class UplinkTest : public CoreTest {
  protected:
    void SetUp() override {
        features |= CIRCUIT_FEATURE_SHARES | CIRCUIT_FEATURE_RESUME;
        CoreTest::SetUp();
        load(two_uplinks);
        d = board.add_vm(4, "d");
        e = board.add_vm(5, "e");
        net_vm = board.add_vm(8, "net");
        static_cast<void>(board.add_vm(9, "vpn"));
        net = board.directory().proxy_in("net").value();
        vpn = board.directory().proxy_in("vpn").value();
        for (const PeerId id : {d, e, net, vpn}) greet(id);
        take<circuit_msg_hello>(net, CIRCUIT_MSG_WELCOME);
        port = take<PortMessage>(net, msg_port_open).id;
        say(net, make_status(msg_port_result, port));
        sent.clear();
    }

    void serve_share() {
        auto claim = make_message<circuit_msg_claim>(CIRCUIT_MSG_CLAIM);
        claim.protocol = IPPROTO_TCP;
        claim.port = 8080;
        claim.state = CIRCUIT_CLAIM_SERVING;
        say(d, claim);
        sent.clear();
    }

    void knock(PeerId proxy, const char* client) {
        auto setup = make_message<circuit_msg_setup>(CIRCUIT_MSG_CONNECT);
        setup.cookie = 5;
        setup.protocol = IPPROTO_TCP;
        setup.source = at(client, 4000).to_abi();
        setup.destination = at("192.0.2.9", 8080).to_abi();
        auto message = extend_setup<CallMessage>(setup);
        message.port = port;
        say(proxy, message);
    }

    Result<> tell_host(PeerId proxy, const std::vector<HostAddress>& list) {
        Result<> result;
        send_list(msg_host_addresses, 0, list, [&](Bytes bytes) {
            result = board.receive(proxy, Message::check(bytes, Dialect::proxy).value());
        });
        return result;
    }

    static HostAddress item(const char* address, HostAddressKind kind) {
        return {at(address, 0).address.bytes(), kind};
    }

    [[nodiscard]] std::vector<Address> resolvers_of(PeerId vm) const {
        std::vector<Address> resolvers;
        for (const circuit_setting& setting : board.directory().settings_of(vm)) {
            if (setting.kind == CIRCUIT_SETTING_DNS)
                resolvers.emplace_back(std::to_array(setting.address));
        }
        return resolvers;
    }

    PeerId d = 0, e = 0, net_vm = 0, net = 0, vpn = 0;
    PortId port = 0;
};

TEST_F(UplinkTest, EachVmLeavesByItsOwnUplink) {
    say(d, call(d, outside));
    const auto create = Message::check(sent[d].at(0), Dialect::guest)->as<circuit_msg_link>();
    EXPECT_EQ(create.peer_domain, 8);
    EXPECT_EQ(create.flags, CIRCUIT_LINK_TO_PROXY);
    complete_link(d, net);
    take<circuit_msg_setup>(net, CIRCUIT_MSG_INTRODUCE);
    open(e, vpn);
    open(a, proxy_peer);
    for (const PeerId proxy : {net, vpn, proxy_peer}) EXPECT_TRUE(sent[proxy].empty());
}

TEST_F(UplinkTest, WithoutItsNetworkVmAVmIsRefusedAndNothingLeavesByDom0) {
    open(d, net);
    board.channel_closed(net, {ENOTCONN, "gone"});
    board.remove_vm(net_vm);
    take(d, CIRCUIT_MSG_LINK_DOWN);
    sent.clear();
    EXPECT_EQ(rejection(d, call(d, outside)), ENETUNREACH);
    EXPECT_TRUE(sent[proxy_peer].empty() && sent[vpn].empty());

    static_cast<void>(board.add_vm(10, "net"));
    greet(net);
    sent.clear();
    open(d, net);
}

TEST_F(UplinkTest, ANetworkVmCannotPassAClientOffAsAVm) {
    serve_share();
    // A running VM's, one from the pool, a fixed one outside the pool, and the loopback.
    for (const char* client : {"198.51.100.11", "198.51.100.99", "203.0.113.13", "127.0.0.1"}) {
        knock(net, client);
        EXPECT_EQ(take(net, CIRCUIT_MSG_REJECT).error, ECONNREFUSED) << client;
        EXPECT_TRUE(sent[d].empty());
    }
    knock(net, "192.0.2.2");
    complete_link(d, net);
    take<circuit_msg_setup>(d, CIRCUIT_MSG_INTRODUCE);
}

TEST_F(UplinkTest, AModuleBehindItKnowsAStoppedVmsAddressForAVms) {
    board.remove_vm(c);
    const auto knows = [&](PeerId vm) {
        return std::ranges::any_of(
            board.directory().settings_of(vm), [](const circuit_setting& setting) {
                return setting.kind == CIRCUIT_SETTING_VM_RANGE &&
                       Address(std::to_array(setting.address)) == at("203.0.113.13", 0).address;
            });
    };
    EXPECT_TRUE(knows(d));
    EXPECT_FALSE(knows(a));
}

TEST_F(UplinkTest, ANetworkVmHasNoSayOverTheVmsOfAnother) {
    serve_share();
    knock(vpn, "192.0.2.2");
    take(vpn, CIRCUIT_MSG_REJECT);

    const auto route = open(d, net);
    say(vpn, make_status(CIRCUIT_MSG_CLOSED, route.id));
    say(vpn, make_status(CIRCUIT_MSG_LINK_FAILED, route.link));
    EXPECT_FALSE(board.circuits().at(route.id).callee_closed);
    EXPECT_TRUE(sent[d].empty());
}

TEST_F(UplinkTest, ItsAddressesAreClosedAndItsResolversHandedOnToItsOwnVmsAlone) {
    using enum HostAddressKind;
    const auto route = open(d, net);
    open(e, vpn);
    ASSERT_TRUE(tell_host(
        net, {item("192.0.2.2", own), item("198.51.100.12", own), item("192.0.2.54", resolver),
              item("198.51.100.12", resolver), item("127.0.0.1", resolver)}));
    board.settle();
    EXPECT_TRUE(board.circuits().at(route.id).killed);
    EXPECT_TRUE(sent[e].empty());
    EXPECT_EQ(resolvers_of(d), std::vector{at("192.0.2.54", 0).address});
    EXPECT_TRUE(resolvers_of(e).empty());
    EXPECT_TRUE(resolvers_of(net_vm).empty());

    sent.clear();
    EXPECT_EQ(rejection(d, call(d, outside)), ECONNREFUSED);
    EXPECT_EQ(rejection(d, call(d, at("192.0.2.1", 22))), ECONNREFUSED);
    open(d, b);

    EXPECT_FALSE(tell_host(net, std::vector(resolvers_max + 1, item("192.0.2.54", resolver))));
    EXPECT_FALSE(tell_host(proxy_peer, {item("192.0.2.2", own)}));
}

TEST_F(UplinkTest, AReloadThatMovesAVmEndsItsOldLink) {
    const auto route = open(d, net);
    open(e, vpn);
    const std::string moved =
        "[vm.d]\naddress = '198.51.100.14'\nuplink = 'vpn'\n"
        "[vm.e]\naddress = '198.51.100.15'\nuplink = 'vpn'\n";
    // An uplink that goes takes its links along, so another VM keeps this one at first.
    load(moved + "[vm.f]\nuplink = 'net'");
    EXPECT_EQ(take(d, CIRCUIT_MSG_LINK_DOWN).id, route.link);
    load(moved);
    EXPECT_FALSE(board.uplinks().contains(net));
    EXPECT_EQ(board.circuits().size(), 1U);
    sent.clear();
    open(d, vpn);
}

TEST_F(UplinkTest, AfterARestartOnlyTheVmsUplinkCanKeepItsLink) {
    auto link = make_message<circuit_msg_link>(CIRCUIT_MSG_RESUME_LINK);
    link.id = open(d, net).link;
    restart(two_uplinks);
    for (const PeerId id : {proxy_peer, a, b, c, d, e, net, vpn}) greet(id);
    sent.clear();
    link.peer_domain = 4;
    say(vpn, link);
    EXPECT_EQ(take(vpn, CIRCUIT_MSG_LINK_DOWN).id, link.id);
    say(net, link);
    link.peer_domain = 8;
    link.flags = CIRCUIT_LINK_TO_PROXY;
    say(d, link);
    for (const PeerId id : {proxy_peer, a, b, c, d, e, net, vpn})
        say(id, make_status(CIRCUIT_MSG_RESUME_END, 0));
    EXPECT_EQ(board.peer(d).links, (std::map<PeerId, LinkId>{{net, link.id}}));
}

}  // namespace
}  // namespace circuit::control
