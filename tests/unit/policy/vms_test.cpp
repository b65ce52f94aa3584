// SPDX-License-Identifier: GPL-2.0-or-later
// Addresses as values, and what a policy gives each VM.
#include <gtest/gtest.h>

#include "circuit/policy/text.hpp"
#include "support.hpp"

namespace circuit::policy {
namespace {

template <typename Value>
std::string spelled(const std::vector<Value>& values) {
    std::string text;
    for (const auto& value : values) text += (text.empty() ? "" : " ") + value.to_string();
    return text;
}

std::string assigned(const Policy& policy, std::string_view vm, const AddressSet& in_use = {}) {
    const auto addresses = policy.assign_addresses(vm, in_use);
    return addresses ? spelled(*addresses) : addresses.error();
}

TEST(Address, AllSpellingsAreOneValue) {
    const AddressSet set{ip("192.0.2.1"), ip("::ffff:192.0.2.1"), ip("0::FFFF:C000:0201"),
                         Address::from_v4({192, 0, 2, 1})};
    ASSERT_EQ(set.size(), 1U);
    EXPECT_EQ(set.begin()->to_string(), "192.0.2.1");
    EXPECT_EQ(ip("2001:0DB8:0:0::01").to_string(), "2001:db8::1");
    EXPECT_LT(ip("10.0.0.2"), ip("10.0.0.10"));
}

TEST(Address, AmbiguousTextIsRefused) {
    for (const char* text : {"", "10.1", "010.0.0.1", "0x7f.0.0.1", "1.2.3.256", "fe80::1%eth0"}) {
        EXPECT_FALSE(Address::parse(text)) << text;
    }
    EXPECT_FALSE(Address::parse(std::string_view("1.2.3.4\0x", 9)));
}

TEST(Prefix, HoldsExactlyItsNetwork) {
    const auto prefix = Prefix::parse("::ffff:10.0.2.0/119").value();
    EXPECT_EQ(prefix.to_string(), "10.0.2.0/23");
    EXPECT_TRUE(prefix.contains(ip("10.0.3.255")));
    EXPECT_FALSE(prefix.contains(ip("10.0.4.0")));
    EXPECT_FALSE(prefix.contains(ip("10.0.1.255")));
    EXPECT_FALSE(prefix.contains(Prefix(ip("10.0.2.0"), 22)));
    for (const char* text : {"10.0.0.0/", "10.0.0.0/33", "::/129", "::/-1", "::ffff:0:0/95"}) {
        EXPECT_FALSE(Prefix::parse(text)) << text;
    }
}

TEST(Text, WhatCouldSteerATerminalIsEscaped) {
    EXPECT_EQ(printable("a\x1b[2J\n\x7f"), R"(a\x1b[2J\x0a\x7f)");
    EXPECT_EQ(printable("\u009b\u200f"), R"(\u009b\u200f)");
    EXPECT_EQ(printable("\xff\xc0\x9b\xed\xa0\x80\xe2"), R"(\xff\xc0\x9b\xed\xa0\x80\xe2)");
    EXPECT_EQ(printable("büro 東京"), "büro 東京");
    EXPECT_EQ(quote("a\"b"), R"("a\"b")");
    EXPECT_EQ(quote(std::string(119, 'x') + "éé"), '"' + std::string(119, 'x') + "...\"");
}

TEST(Settings, AVmNeedsNoTable) {
    const auto settings = valid("version = 1").settings_for("a");
    EXPECT_EQ(spelled(settings.routes), "0.0.0.0/0 ::/0");
    EXPECT_TRUE(settings.addresses.empty() && settings.tags.empty() && settings.dns.empty());
}

TEST(Settings, TagsAddUpAndTheMostSpecificTableWinsTheRest) {
    const auto policy = valid(R"(
        vm."*" = {tags = "z", dns = "10.0.0.1", routes = "10.0.0.0/8"}
        vm."web*" = {tags = ["y", "z"], dns = "10.0.0.2"}
        vm."*eb1" = {dns = "10.0.0.3"}
        vm.web1 = {tags = "x", routes = []})");
    const auto web1 = policy.settings_for("web1");
    EXPECT_EQ(web1.tags, (std::vector<std::string>{"x", "y", "z"}));
    EXPECT_EQ(spelled(web1.dns), "10.0.0.2");
    EXPECT_EQ(spelled(web1.routes), "");
    EXPECT_EQ(spelled(policy.settings_for("web2").routes), "10.0.0.0/8");
    EXPECT_EQ(spelled(policy.settings_for("other").dns), "10.0.0.1");
}

// The literal addresses matter: a release that changes them renumbers every installation.
TEST(Assignment, FollowsFromTheNameAlone) {
    const auto policy = valid("network = {ipv4 = '10.77.0.0/16', ipv6 = 'fd77::/64'}");
    EXPECT_EQ(assigned(policy, "shop"), "10.77.114.0 fd77::320b:3644");
    EXPECT_EQ(assigned(policy, "shop", {ip("10.77.0.1")}), assigned(policy, "shop"));
    EXPECT_NE(assigned(policy, "shop2"), assigned(policy, "shop"));
}

TEST(Assignment, FillsAPoolAroundFixedAddressesThenFails) {
    const auto policy = valid("network.ipv4 = '10.0.0.8/29'\nvm.fixed.address = '10.0.0.11'");
    AddressSet in_use;
    for (const char* vm : {"a", "b", "c", "d", "e"}) {
        in_use.insert(policy.assign_addresses(vm, in_use).value().at(0));
    }
    EXPECT_EQ(in_use, (AddressSet{ip("10.0.0.9"), ip("10.0.0.10"), ip("10.0.0.12"), ip("10.0.0.13"),
                                  ip("10.0.0.14")}));
    EXPECT_EQ(assigned(policy, "f", in_use), "pool 10.0.0.8/29 is full; widen it in [network]");
    EXPECT_EQ(assigned(policy, "fixed", in_use), "10.0.0.11");
}

TEST(Assignment, AFixedAddressReplacesBothPoolsAndIsNeverShared) {
    const auto policy = valid("network.ipv6 = 'fd77::/64'\nvm.a.address = '10.0.0.1'");
    EXPECT_EQ(assigned(policy, "a"), "10.0.0.1");
    EXPECT_EQ(assigned(policy, "a", {ip("10.0.0.1")}),
              R"(address 10.0.0.1 of VM "a" is in use by the host or another VM)");
    EXPECT_TRUE(policy.is_vm_address(ip("10.0.0.1")));
    EXPECT_TRUE(policy.is_vm_address(ip("fd77::99")));
    EXPECT_FALSE(policy.is_vm_address(ip("10.0.0.2")));
}

TEST(Assignment, SaysWhenThereIsNothingToAssign) {
    EXPECT_EQ(assigned(valid("version = 1"), "a"),
              R"(the policy has no address for VM "a"; give it one, or add a pool to [network])");
}

}  // namespace
}  // namespace circuit::policy
