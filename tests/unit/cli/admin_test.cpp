// SPDX-License-Identifier: GPL-2.0-or-later
// circuit-admin, as its user sees it.
#include <algorithm>

#include <gtest/gtest.h>

#include "harness.hpp"

namespace circuit::testing {
namespace {

using ::testing::IsSubstring;
#define EXPECT_HOLDS(text, part) EXPECT_PRED_FORMAT2(IsSubstring, part, text)

// The manual's example of a command's result, so that the two cannot drift apart.
std::string documented(const std::string& command) {
    const auto manual = read_file(CIRCUIT_SOURCE_DIR "/docs/admin.md");
    const auto start = manual.find("```json", manual.find("### `" + command + "`")) + 7;
    return manual.substr(start, manual.find("```", start) - start);
}

std::string with(std::string text, const std::string& old_part, const std::string& new_part) {
    return text.replace(text.find(old_part), old_part.size(), new_part);
}

std::string reply(std::string result) {
    std::replace(result.begin(), result.end(), '\n', ' ');
    return R"({"version":1,"result":)" + result + "}\n";
}

Outcome ask(std::vector<std::string> arguments, const std::string& answer) {
    MockOperator mock;
    mock.answer(answer);
    arguments.insert(arguments.end(), {"--socket", mock.path()});
    return run_admin(arguments);
}

const std::string three_circuits = R"([
    {"id": 7, "proto": "tcp", "from": {"vm": "shop", "address": "10.0.0.1", "port": 40112},
     "to": {"vm": "東京", "address": "10.0.0.2", "port": 5432}, "path": "direct",
     "ring_bytes": 1048576, "sent_bytes": 1288490189, "received_bytes": 1048570,
     "age_seconds": 200, "rule": "shop reads stock", "added_later": true},
    {"id": 12, "proto": "udp", "from": {"vm": "東京", "address": "10.0.0.2", "port": 53},
     "to": {"vm": null, "address": null, "port": null}, "path": "proxy", "ring_bytes": null,
     "sent_bytes": 0, "received_bytes": 1023, "age_seconds": 93600, "rule": "out#1"},
    {"id": 13, "proto": "tcp", "from": {"vm": "ci", "address": "10.0.0.3", "port": 1},
     "to": {"vm": null, "address": "192.0.2.2", "port": 80}, "path": "proxy", "ring_bytes": 4096,
     "sent_bytes": 1, "received_bytes": 2, "age_seconds": 0, "rule": "out#2"}])";

TEST(Admin, TheBareCommandShowsStatus) {
    MockOperator mock;
    mock.answer(reply(documented("status")));
    const auto outcome = run_admin({"--socket", mock.path()});
    EXPECT_EQ(mock.request(), "{\"version\":1,\"command\":\"status\"}\n");
    EXPECT_EQ(outcome.status, 0);
    EXPECT_EQ(outcome.out,
              "operator    0.1.0, up 1h10m\n"
              "policy      /etc/circuit/policy.toml, 4 rules\n"
              "proxy       connected\n"
              "vms         2\n"
              "links       3\n"
              "circuits    2\n"
              "connects    57 accepted, 3 rejected, 0 dropped, 1 refused, 0 limited\n"
              "violations  0\n");
}

TEST(Admin, StatusSaysWhatIsBrokenAndWhatToDo) {
    auto status = with(documented("status"), R"("valid": true)", R"("valid": false)");
    status = with(status, "[]", R"([{"file": "p.toml", "line": 3, "column": 9, "message": "no"}])");
    status = with(status, R"("connected": true)", R"("connected": false)");
    const auto outcome = ask({"status"}, reply(status));
    for (const char* part : {"every connection is rejected", "p.toml:3:9: no\n",
                             "circuit-admin policy check", "systemctl status circuit-proxy"}) {
        EXPECT_HOLDS(outcome.out, part);
    }
}

TEST(Admin, ListsTheDocumentedResults) {
    EXPECT_EQ(ask({"vms"}, reply(documented("vms"))).out,
              "NAME  DOMID  STATE  ADDRESSES                   TAGS      CIRCUITS  ACCEPTED  "
              "DENIED  NOTE\n"
              "shop  3      ready  10.77.4.20,fd77:c1c0::4:20  frontend  2         57        3\n");
    EXPECT_EQ(
        ask({"circuits", "--no-header"}, reply(documented("circuits"))).out,
        "41  tcp  shop:40112  [2001:db8::2]:443  proxy  8 KiB  2.1 KiB  14 KiB  9s  egress#2\n");
}

TEST(Admin, TheVmFilterLooksAtBothEnds) {
    EXPECT_EQ(
        ask({"circuits", "--vm", "東京", "-H"}, reply(three_circuits)).out,
        "7   tcp  shop:40112  東京:5432  direct  1 MiB  1.2 GiB  1 MiB   3m    shop reads stock\n"
        "12  udp  東京:53     *:*        proxy   -      0 B      1023 B  1d2h  out#1\n");
    EXPECT_EQ(ask({"vms", "--vm", "nobody", "--json"}, reply(documented("vms"))).out, "[]\n");
}

TEST(Admin, JsonIsFilteredAndKeepsNewFields) {
    const auto outcome = ask({"--json", "circuits", "--vm", "shop"}, reply(three_circuits));
    EXPECT_HOLDS(outcome.out, R"("added_later": true)");
    EXPECT_HOLDS(outcome.out, R"("sent_bytes": 1288490189)");
    EXPECT_EQ(outcome.out.find("out#"), std::string::npos);
}

TEST(Admin, AReplyMayBeLargerThanOneRead) {
    const auto entry = with(with(documented("circuits"), "[", ""), "]", "");
    std::string circuits = "[" + entry;
    for (int i = 1; i < 2000; ++i) circuits += "," + entry;
    const auto outcome = ask({"circuits", "-H"}, reply(circuits + "]"));
    EXPECT_EQ(std::count(outcome.out.begin(), outcome.out.end(), '\n'), 2000);
}

TEST(Admin, TextFromTheOperatorStaysText) {
    const auto vms = reply(with(documented("vms"), "shop", R"(a\u001b[2J\n\u009b\")"));
    EXPECT_HOLDS(ask({"vms"}, vms).out, R"(a\x1b[2J\x0a\u009b"  3)");
    EXPECT_HOLDS(ask({"vms", "--json"}, vms).out, R"("a\u001b[2J\n\u009b\"")");
}

TEST(Admin, ABadReplyFailsWithAdviceAndNoOutput) {
    const std::vector<std::pair<std::string, std::string>> cases{
        {"", "journalctl -u circuit-operator"},
        {R"({"version":1,"result":[)", "closed the connection"},
        {"hello\n", "cannot understand"},
        {"[]\n", "cannot understand"},
        {reply("{}"), "cannot understand"},
        {reply("[{}]"), "same release"},
        {"{\"version\":2,\"result\":[]}\n", "protocol version 2"},
        {R"({"version":1,"error":{"code":"new","message":"no\u0007"}})"
         "\n",
         R"(refused: no\x07)"},
    };
    for (const auto& [answer, complaint] : cases) {
        const auto outcome = ask({"vms"}, answer);
        EXPECT_EQ(outcome.status, 1) << answer;
        EXPECT_EQ(outcome.out, "");
        EXPECT_HOLDS(outcome.err, complaint);
    }
}

TEST(Admin, SaysHowToStartAMissingOperator) {
    const ScratchFolder folder;
    const auto outcome = run_admin({"--socket", folder.path("none")});
    EXPECT_EQ(outcome.status, 1);
    EXPECT_HOLDS(outcome.err, "systemctl start circuit-operator");
}

TEST(Admin, GivesUpOnAStoppedOperator) {
    const MockOperator mock;
    // The first waits for a reply and fills the backlog; the second waits to connect.
    for (int attempt = 0; attempt < 2; ++attempt) {
        const auto outcome = run_admin({"--socket", mock.path(), "--timeout", "1"});
        EXPECT_EQ(outcome.status, 1);
        EXPECT_HOLDS(outcome.err, "did not answer within 1 s");
    }
}

TEST(Admin, WrongUsageExitsWithTwo) {
    const std::vector<std::pair<std::vector<std::string>, std::string>> cases{
        {{"vm"}, "circuit-admin --help"},
        {{"circuits", "--vm"}, "circuit-admin circuits --help"},
        {{"policy"}, "circuit-admin policy --help"},
        {{"policy", "chek"}, "chek"},
        {{"--timeout", "0"}, "--timeout"},
    };
    for (const auto& [arguments, complaint] : cases) {
        const auto outcome = run_admin(arguments);
        EXPECT_EQ(outcome.status, 2) << complaint;
        EXPECT_HOLDS(outcome.err, complaint);
    }
    EXPECT_EQ(run_admin({"--help"}).status, 0);
}

TEST(PolicyCheck, AValidPolicyPassesDespiteWarnings) {
    const ScratchFolder folder;
    const auto main = folder.write("policy.toml", "chain.a.hook = 'output'");
    const auto extra =
        folder.write("policy.d/x.toml", "chain.a.rule = {to = 'vm:b', verdict = 'drop'}");
    for (const auto& file : {main, extra}) {
        const auto outcome = run_admin({"policy", "check", file});
        EXPECT_EQ(outcome.status, 0);
        EXPECT_EQ(outcome.out, main + ": valid, 1 rule in 2 files\n");
        EXPECT_HOLDS(outcome.err, extra + ":1:22: warning: ");
    }
}

TEST(PolicyCheck, AMistakeFailsWithItsPlace) {
    const ScratchFolder folder;
    const auto file = folder.write("policy.toml", "[vm.a]\ntgas = 'b'");
    const auto text = run_admin({"policy", "check", file});
    EXPECT_EQ(text.status, 1);
    EXPECT_EQ(text.err, file + ":2:1: unknown key \"tgas\"; did you mean \"tags\"?\n");

    const auto json = run_admin({"policy", "check", "--json", file});
    EXPECT_EQ(json.status, 1);
    EXPECT_HOLDS(json.out, R"("valid": false)");
    EXPECT_HOLDS(json.out, R"("line": 2)");
}

TEST(Output, IsColouredOnATerminalUnlessDeclined) {
    const auto on_terminal = [](const char* environment) {
        const int terminal = must(posix_openpt(O_RDWR | O_NOCTTY | O_CLOEXEC));
        must(unlockpt(terminal));
        run_admin({"policy", "check", CIRCUIT_SOURCE_DIR "/policy/policy.toml"}, ptsname(terminal),
                  environment);
        std::string shown;
        for (char byte = 0; byte != '\n' && read(terminal, &byte, 1) == 1;) shown += byte;
        close(terminal);
        return shown;
    };
    EXPECT_HOLDS(on_terminal("TERM=xterm"), ": \x1b[32mvalid\x1b[0m,");
    EXPECT_HOLDS(on_terminal("NO_COLOR=1"), ": valid,");
}

TEST(Output, ThatCannotBeWrittenIsAFailure) {
    const auto outcome =
        run_admin({"policy", "check", CIRCUIT_SOURCE_DIR "/policy/policy.toml"}, "/dev/full");
    EXPECT_EQ(outcome.status, 1);
    EXPECT_HOLDS(outcome.err, "cannot write the output");
}

}  // namespace
}  // namespace circuit::testing
