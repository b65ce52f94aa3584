// SPDX-License-Identifier: GPL-2.0-or-later
// Which verdict a flow gets.
#include <gtest/gtest.h>

#include "support.hpp"

namespace circuit::policy {
namespace {

Policy output_chain(const std::string& policy, const std::string& rules) {
    return valid("[chain.out]\nhook = 'output'\npolicy = '" + policy + "'\nrule = [" + rules + "]");
}

constexpr std::array host_spellings{"127.0.0.1",
                                    "127.200.3.4",
                                    "0.0.0.0",
                                    "0.1.2.3",
                                    "::",
                                    "::1",
                                    "::ffff:127.0.0.1",
                                    "::ffff:7f00:1",
                                    "::ffff:0.0.0.0",
                                    "192.0.2.1",
                                    "::ffff:192.0.2.1",
                                    "2001:DB8:0::1"};

TEST(Decide, WithoutChainsForwardRejectsAndOutputAccepts) {
    const auto policy = valid("version = 1");
    EXPECT_EQ(forward(policy, "a", "b"), "reject builtin:no-chain");
    EXPECT_EQ(output(policy, "a", "203.0.113.1"), "accept builtin:no-chain");
}

TEST(Decide, AChainWithoutPolicyKeepsTheDefaultOfItsHook) {
    const auto policy = valid("chain.f.hook = 'forward'\nchain.o.hook = 'output'");
    EXPECT_EQ(forward(policy, "a", "b"), "reject f#policy");
    EXPECT_EQ(output(policy, "a", "203.0.113.1"), "accept o#policy");
}

TEST(Decide, DenyAllAllowsNothing) {
    const auto policy = Policy::deny_all();
    EXPECT_EQ(forward(policy, "a", "b"), "reject builtin:no-policy");
    EXPECT_EQ(output(policy, "a", "203.0.113.1"), "reject builtin:no-policy");
    EXPECT_FALSE(policy.assign_addresses("a", {}));
}

TEST(Decide, TheFirstRuleThatMatchesWinsAndIsNamed) {
    const auto policy = output_chain("reject", R"(
        {dport = 25, verdict = "drop", name = "no mail"},
        {dport = "1-1023", verdict = "accept"},
        {dport = 80, verdict = "reject"})");
    EXPECT_EQ(output(policy, "a", "203.0.113.1", 25), "drop no mail");
    EXPECT_EQ(output(policy, "a", "203.0.113.1", 80), "accept out#2");
    EXPECT_EQ(output(policy, "a", "203.0.113.1", 1023), "accept out#2");
    EXPECT_EQ(output(policy, "a", "203.0.113.1", 1024), "reject out#policy");
}

TEST(Decide, EveryKeyOfARuleMustMatch) {
    const auto policy =
        output_chain("drop", R"({from = ["vm:a", "vm:b"], to = "203.0.113.0/25", )"
                             R"(proto = "udp", dport = ["ntp", 53], verdict = "accept"})");
    EXPECT_EQ(output(policy, "a", "203.0.113.127", 123, Protocol::udp), "accept out#1");
    EXPECT_EQ(output(policy, "b", "203.0.113.0", 53, Protocol::udp), "accept out#1");
    EXPECT_EQ(output(policy, "c", "203.0.113.1", 53, Protocol::udp), "drop out#policy");
    EXPECT_EQ(output(policy, "a", "203.0.113.128", 53, Protocol::udp), "drop out#policy");
    EXPECT_EQ(output(policy, "a", "203.0.113.1", 53, Protocol::tcp), "drop out#policy");
    EXPECT_EQ(output(policy, "a", "203.0.113.1", 54, Protocol::udp), "drop out#policy");
}

TEST(Decide, VmsAreSelectedByNamePatternTagOrAddress) {
    const auto policy = valid(R"(
        vm."shop*".tags = "front"
        vm.stock.tags = "back"
        chain.f.hook = "forward"
        chain.f.rule = [
            {from = "tag:front", to = "tag:back", verdict = "accept"},
            {from = "vm:ci-?-*x", verdict = "drop"},
            {from = "10.9.0.1", to = "10.9.0.0/30", dport = 22, verdict = "accept"}])");
    EXPECT_EQ(forward(policy, "shop", "stock"), "accept f#1");
    EXPECT_EQ(forward(policy, "shop2", "stock"), "accept f#1");
    EXPECT_EQ(forward(policy, "Shop2", "stock"), "reject f#policy");
    EXPECT_EQ(forward(policy, "stock", "shop2"), "reject f#policy");
    EXPECT_EQ(forward(policy, "ci-é-xax", "stock"), "drop f#2");
    EXPECT_EQ(forward(policy, "ci-12-x", "stock"), "reject f#policy");
    EXPECT_EQ(forward(policy, "ci-1-xa", "stock"), "reject f#policy");
    EXPECT_EQ(forward(policy, "a", "b", 22), "accept f#3");
}

TEST(Decide, TheOutsideIsNoVmEvenToAStar) {
    const auto policy = valid(R"(
        vm."*".tags = "all"
        chain.o = {hook = "output", policy = "drop", rule = {to = ["vm:*", "tag:all"], verdict = "accept"}})");
    EXPECT_EQ(output(policy, "a", "203.0.113.1"), "drop o#policy");
}

TEST(Decide, APrefixCoversOneFamily) {
    const auto policy = output_chain("reject", R"({to = "::/0", verdict = "accept"})");
    EXPECT_EQ(output(policy, "a", "2001:db8::2"), "accept out#1");
    EXPECT_EQ(output(policy, "a", "::ffff:203.0.113.1"), "reject out#policy");
}

TEST(Decide, NoBroadRuleOpensTheHostOrLinkLocalAddresses) {
    const auto policy = output_chain("accept", R"(
        {verdict = "accept"},
        {to = ["0.0.0.0/0", "::/0", "127.0.0.0/8", "192.0.2.0/24", "169.0.0.0/8"], verdict = "accept"})");
    for (const char* address : host_spellings) {
        EXPECT_EQ(output(policy, "a", address), "reject builtin:host") << address;
    }
    for (const char* address : {"169.254.7.7", "::ffff:169.254.7.7", "fe80::1", "febf::1"}) {
        EXPECT_EQ(output(policy, "a", address), "reject builtin:link-local") << address;
    }
    EXPECT_EQ(output(policy, "a", "192.0.2.2"), "accept out#1");
    EXPECT_EQ(output(valid("version = 1"), "a", "::1"), "reject builtin:host");
}

TEST(Decide, HostOpensTheHostAndNothingElse) {
    const auto policy = output_chain("reject", R"({to = "host", dport = 443, verdict = "accept"})");
    for (const char* address : host_spellings) {
        EXPECT_EQ(output(policy, "a", address), "accept out#1") << address;
    }
    EXPECT_EQ(output(policy, "a", "192.0.2.1", 22), "reject out#policy");
    EXPECT_EQ(output(policy, "a", "192.0.2.2"), "reject out#policy");
    EXPECT_EQ(output(policy, "a", "169.254.7.7"), "reject out#policy");
}

TEST(Decide, AnAddressOrLinkLocalPrefixOpensJustThat) {
    const auto policy = output_chain(
        "accept", R"({to = ["192.0.2.1", "169.254.7.0/24", "fe80::/10"], verdict = "accept"})");
    EXPECT_EQ(output(policy, "a", "::ffff:192.0.2.1"), "accept out#1");
    EXPECT_EQ(output(policy, "a", "127.0.0.1"), "reject builtin:host");
    EXPECT_EQ(output(policy, "a", "169.254.7.7"), "accept out#1");
    EXPECT_EQ(output(policy, "a", "169.254.8.7"), "reject builtin:link-local");
    EXPECT_EQ(output(policy, "a", "fe80::9"), "accept out#1");
}

TEST(Decide, ABroadDropStillCoversTheHost) {
    const auto policy = output_chain(
        "reject", R"({from = "vm:a", verdict = "drop"}, {to = "host", verdict = "accept"})");
    EXPECT_EQ(output(policy, "a", "192.0.2.1"), "drop out#1");
    EXPECT_EQ(output(policy, "b", "192.0.2.1"), "accept out#2");
}

TEST(Decide, MulticastAndBroadcastAreRejectedEvenIfNamed) {
    for (const std::string address : {"224.0.0.1", "239.1.2.3", "ff02::1", "255.255.255.255"}) {
        const auto policy = output_chain("accept", "{to = '" + address + "', verdict = 'accept'}");
        EXPECT_EQ(output(policy, "a", address), "reject builtin:multicast") << address;
    }
}

TEST(Decide, TrafficForAStoppedVmDoesNotLeave) {
    const auto policy = valid(R"(
        network.ipv4 = "192.0.2.0/25"
        vm.b.address = "203.0.113.7"
        chain.o = {hook = "output", rule = {to = "host", verdict = "accept"}})");
    EXPECT_EQ(output(policy, "a", "192.0.2.77"), "reject builtin:vm-range");
    EXPECT_EQ(output(policy, "a", "203.0.113.7"), "reject builtin:vm-range");
    EXPECT_EQ(output(policy, "a", "192.0.2.1"), "accept o#1");
    EXPECT_EQ(output(policy, "a", "192.0.2.128"), "accept o#policy");
}

}  // namespace
}  // namespace circuit::policy
