// SPDX-License-Identifier: GPL-2.0-or-later
// "policy import-qubes", judged by what the shipped policy decides with its output.
#include <filesystem>

#include <gtest/gtest.h>

#include "harness.hpp"

namespace circuit::testing {
namespace {

class QubesImport : public ::testing::Test {
  protected:
    QubesImport() {
        folder.write("policy.d/uplink.toml", "[vm.'*']\nuplink = 'sys-firewall'");
        // A later file lets everyone out, so each refusal is the work of an imported rule.
        folder.write("policy.d/rest.toml", "[[chain.output.rule]]\nverdict = 'accept'");
        install("qvm-prefs", R"(
    "-- work netvm" | "-- mail netvm" | "-- gone netvm") echo sys-firewall ;;
    "-- anon netvm") echo sys-whonix ;;
    "-- vault netvm") ;;
    "-- safe netvm") echo None ;;)");
        install("qvm-firewall", R"(
    "--raw mail list") ;;
    "--raw gone list") exit 1 ;;
    "--raw "*" list") echo action=accept ;;)");
    }

    void install(const std::string& name, const std::string& cases) {
        const auto tool = folder.write(
            "bin/" + name, "#!/bin/sh\ncase \"$*\" in" + cases + "\n*) exit 1 ;;\nesac\n");
        std::filesystem::permissions(tool, std::filesystem::perms::owner_all);
    }

    Outcome import(const std::string& listing, std::vector<std::string> arguments = {}) {
        arguments.insert(arguments.begin(), {"work", "--file", folder.write("rules", listing)});
        return import_from_qubes(std::move(arguments));
    }

    Outcome import_from_qubes(std::vector<std::string> arguments) {
        arguments.insert(arguments.begin(), {"policy", "import-qubes", "--policy", main_file});
        auto outcome = run_admin(std::move(arguments), nullptr, "PATH=" + folder.path("bin"));
        folder.write("policy.d/qubes.toml", outcome.out);
        return outcome;
    }

    std::string verdict(const std::string& to, const std::string& proto, int port,
                        const std::string& from = "work") {
        const auto outcome =
            run_admin({"policy", "explain", "--file", main_file, "--from", "vm:" + from, "--to", to,
                       "--proto", proto, "--port", std::to_string(port)});
        EXPECT_EQ(outcome.status, 0) << outcome.err;
        return outcome.out.substr(0, outcome.out.find_first_of(" :\n"));
    }

    ScratchFolder folder;
    std::string main_file =
        folder.write("policy.toml", read_file(CIRCUIT_SOURCE_DIR "/policy/policy.toml"));
};

TEST_F(QubesImport, TheFirstMatchWinsAndNoMatchRejects) {
    const auto outcome = import(
        "action=drop dst4=192.0.2.9/32\n"
        "action=accept dst4=192.0.2.77/24 proto=tcp dstports=443-443 comment=the \"intranet\"\r\n"
        "action=accept dst6=2001:db8::/32 proto=udp dstports=1000-65536\n"
        "action=accept dsthost=mail.example.org\n"
        "action=accept specialtarget=dns\n",
        {"--dns", "203.0.113.53,203.0.113.54"});
    EXPECT_EQ(outcome.status, 0);
    EXPECT_EQ(outcome.err, "");
    EXPECT_HOLDS(outcome.out, R"(name = "work rule 1: the \"intranet\"")");
    EXPECT_EQ(run_admin({"policy", "check", main_file}).err, "");
    EXPECT_EQ(verdict("192.0.2.9", "tcp", 443), "reject");
    EXPECT_EQ(verdict("192.0.2.8", "tcp", 443), "accept");
    EXPECT_EQ(verdict("192.0.2.8", "udp", 443), "reject");
    EXPECT_EQ(verdict("2001:db8::2", "udp", 65535), "accept");
    EXPECT_EQ(verdict("2001:db8::2", "udp", 999), "reject");
    EXPECT_EQ(verdict("mail.example.org", "tcp", 25), "accept");
    EXPECT_EQ(verdict("203.0.113.54", "udp", 53), "accept");
    EXPECT_EQ(verdict("203.0.113.54", "udp", 54), "reject");
    EXPECT_EQ(verdict("203.0.113.55", "udp", 53), "reject");
    EXPECT_EQ(verdict("192.0.2.8", "tcp", 443, "other"), "accept");
}

TEST_F(QubesImport, RulesStillExpire) {
    const auto outcome = import(
        "action=accept proto=udp expire=1000000000\naction=accept proto=tcp expire=4102444800\n");
    EXPECT_HOLDS(outcome.out, "expires = 2100-01-01T00:00:00Z");
    EXPECT_EQ(verdict("192.0.2.2", "udp", 80), "reject");
    EXPECT_EQ(verdict("192.0.2.2", "tcp", 80), "accept");
}

TEST_F(QubesImport, EachRuleThatCannotBeCarriedOverIsNamed) {
    const auto outcome = import(
        "action=accept proto=icmp icmptype=8\n"
        "action=accept specialtarget=dns\n"
        "action=drop specialtarget=dns\n"
        "action=drop dsthost=ads.example.org\n"
        "action=accept\n"
        "action=drop proto=tcp\n");
    EXPECT_EQ(outcome.status, 0);
    for (const char* note : {"work rule 0 (action=accept proto=icmp icmptype=8): left out",
                             "rule 1 (action=accept specialtarget=dns): left out: name the DNS",
                             "rule 2 (action=drop specialtarget=dns): now rejects port 53",
                             "rule 3 (action=drop dsthost=ads.example.org): weaker",
                             "rule 5 (action=drop proto=tcp): left out: an earlier rule"}) {
        EXPECT_HOLDS(outcome.err, note);
        EXPECT_HOLDS(outcome.out, note);
    }
    EXPECT_LACKS(outcome.err, "rule 4");
    EXPECT_EQ(verdict("192.0.2.2", "udp", 53), "reject");
    EXPECT_EQ(verdict("192.0.2.2", "tcp", 80), "accept");
}

TEST_F(QubesImport, ALineThatIsNotUnderstoodImportsNothing) {
    for (const std::string line :
         {"NO  ACTION  HOST", "proto=tcp", "action=reject", "action=drop action=accept",
          "action=drop srchost=a", "action=accept dsthost=host", "action=accept dsthost=*.org",
          "action=drop dsthost=a..b", "action=drop dst4=192.0.2.0/33", "action=drop dstports=9-8",
          "action=accept dst6=::ffff:0.0.0.0/0", "action=accept icmptype=8",
          "action=drop expire=-1"}) {
        const auto outcome = import("action=accept proto=udp\n" + line + "\naction=accept\n");
        EXPECT_EQ(outcome.status, 1) << line;
        EXPECT_EQ(outcome.out, "");
        EXPECT_HOLDS(outcome.err, "work rule 1 (" + line + ")");
    }
    EXPECT_EQ(import("", {"mail"}).status, 2);
    EXPECT_EQ(import("", {"--dns", "nowhere"}).status, 2);
    EXPECT_EQ(run_admin({"policy", "import-qubes", "w*", "--file", "/dev/null"}).status, 1);
    EXPECT_EQ(run_admin({"policy", "import-qubes", "work", "--file", folder.path("")}).status, 1);
}

TEST_F(QubesImport, ALongCommentIsCutToFitTheName) {
    for (const std::string letter : {"a", "\u00e9", "\u20ac", "\t.", "\"", "\xff"}) {
        std::string comment;
        while (comment.size() < 120) comment += letter;
        EXPECT_EQ(import("action=accept comment=" + comment + '\n').err, "") << letter;
        EXPECT_EQ(verdict("192.0.2.2", "tcp", 80), "accept");
    }
    const std::string longest_qube(31, 'q');
    const auto rules = folder.write("rules", "action=accept comment=" + std::string(80, 'c'));
    EXPECT_EQ(import_from_qubes({longest_qube, "--netvm", "sys-firewall", "--file", rules}).err,
              "");
}

TEST_F(QubesImport, WithoutAFileItAsksQubesAboutEachVm) {
    EXPECT_EQ(import_from_qubes({"work", "mail"}).status, 0);
    EXPECT_EQ(verdict("192.0.2.2", "tcp", 80), "accept");
    EXPECT_EQ(verdict("192.0.2.2", "tcp", 80, "mail"), "reject");
    for (const char* without_rules_or_netvm : {"gone", "stranger"}) {
        const auto failed = import_from_qubes({"work", without_rules_or_netvm});
        EXPECT_EQ(failed.status, 1);
        EXPECT_EQ(failed.out, "");
    }
}

TEST_F(QubesImport, AQubeWithNoNetvmOrBehindAnotherIsNotLetOut) {
    const auto outcome = import_from_qubes({"vault", "safe", "anon", "work"});
    EXPECT_EQ(outcome.status, 0);
    EXPECT_HOLDS(outcome.err, "vault: not let out: it has no netvm");
    EXPECT_HOLDS(outcome.err,
                 R"(around its netvm "sys-whonix", since its uplink is "sys-firewall")");
    EXPECT_EQ(verdict("192.0.2.2", "tcp", 80), "accept");
    for (const char* qube : {"vault", "safe", "anon"}) {
        EXPECT_EQ(verdict("192.0.2.2", "tcp", 80, qube), "reject") << qube;
    }
    import_from_qubes({"vault", "--file", folder.write("rules", "action=accept")});
    EXPECT_EQ(verdict("192.0.2.2", "tcp", 80, "vault"), "reject");

    folder.write("policy.d/anon.toml", "[vm.anon]\nuplink = 'sys-whonix'");
    EXPECT_EQ(import_from_qubes({"anon"}).err, "");
    EXPECT_EQ(verdict("192.0.2.2", "tcp", 80, "anon"), "accept");
    folder.write("policy.d/anon.toml", "[vm.anon");
    EXPECT_EQ(import_from_qubes({"anon"}).status, 1);
}

TEST_F(QubesImport, AQubeDoesNotReachOthersThroughItsNetvm) {
    import("action=accept\n");
    for (const char* other : {"10.137.0.9", "10.138.3.4", "fd09:24ef:4179::a89:9"}) {
        EXPECT_EQ(verdict(other, "tcp", 22), "reject") << other;
    }
    EXPECT_EQ(verdict("10.139.1.1", "udp", 53), "accept");
}

TEST_F(QubesImport, TheUserMayNameTheNetvmOfOneQube) {
    EXPECT_EQ(import_from_qubes({"vault", "--netvm", "sys-firewall"}).err, "");
    EXPECT_EQ(verdict("192.0.2.2", "tcp", 80, "vault"), "accept");
    EXPECT_HOLDS(import_from_qubes({"vault", "--netvm", "sys-vpn"}).err, "not let out");
    EXPECT_EQ(import_from_qubes({"work", "vault", "--netvm", "sys-firewall"}).status, 2);
}

TEST_F(QubesImport, AwayFromQubesASavedListingIsImportedWithAWarning) {
    std::filesystem::remove(folder.path("bin/qvm-prefs"));
    EXPECT_EQ(import_from_qubes({"work"}).status, 1);
    const auto outcome = import("action=accept\n");
    EXPECT_EQ(outcome.status, 0);
    EXPECT_HOLDS(outcome.err, "work: its netvm is unknown");
    EXPECT_HOLDS(outcome.out, "# work: its netvm is unknown");
}

}  // namespace
}  // namespace circuit::testing
