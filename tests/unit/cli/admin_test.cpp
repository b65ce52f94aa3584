// SPDX-License-Identifier: GPL-2.0-or-later
// circuit-admin, as its user sees it.
#include <algorithm>
#include <filesystem>
#include <sstream>

#include <gtest/gtest.h>

#include "harness.hpp"

namespace circuit::testing {
namespace {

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
    mock.answer({reply(documented("status"))});
    const auto outcome = run_admin({"--socket", mock.path()});
    EXPECT_EQ(mock.requests(), "{\"version\":1,\"command\":\"status\"}\n");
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
        {{"circuits", "--port", "65536"}, "from 1 to 65535"},
        {{"circuits", "--proto", "icmp"}, "tcp|udp"},
        {{"circuits", "--address", "shop"}, "--address"},
        {{"events", "--kind", "drop,rejcet"}, "rejcet"},
        {{"top", "--interval", "0"}, "--interval"},
        {{"kill"}, "either an ID or --vm"},
        {{"kill", "4", "--vm", "shop"}, "either an ID or --vm"},
        {{"kill", "4x"}, "circuit-admin kill --help"},
        {{"policy", "explain", "--from", "a", "--proto", "tcp", "--port", "1"}, "--to"},
    };
    for (const auto& [arguments, complaint] : cases) {
        const auto outcome = run_admin(arguments);
        EXPECT_EQ(outcome.status, 2) << complaint;
        EXPECT_HOLDS(outcome.err, complaint);
    }
    EXPECT_EQ(run_admin({"--help"}).status, 0);
}

TEST(Admin, AUserWithoutAccessIsToldOfTheGroup) {
    const MockOperator mock;
    std::filesystem::permissions(mock.path(), std::filesystem::perms::none);
    std::vector<std::string> command{CIRCUIT_ADMIN, "--socket", mock.path()};
    if (geteuid() == 0) {
        command.insert(command.begin(), {"/usr/bin/setpriv", "--bounding-set=-dac_override"});
    }
    const auto outcome = run(command, nullptr, "TERM=xterm");
    EXPECT_EQ(outcome.status, 1);
    EXPECT_HOLDS(outcome.err, "join the group \"circuit\"");
}

TEST(Admin, EveryCommandHasExamplesAndIsInTheManPage) {
    const auto page = read_file(CIRCUIT_SOURCE_DIR "/cli/man/circuit-admin.1");
    for (const std::string command :
         {"status", "vms", "circuits", "ports", "events", "top", "kill", "doctor", "metrics",
          "policy check", "policy reload", "policy show", "policy explain"}) {
        const auto help = run({"/bin/sh", "-c", "\"$0\" " + command + " --help", CIRCUIT_ADMIN},
                              nullptr, "TERM=xterm");
        EXPECT_HOLDS(help.out, "Examples:\n  circuit-admin " + command);
        EXPECT_HOLDS(page, "\\fB" + command + "\\fR");
    }
}

TEST(Circuits, EveryFilterMustHold) {
    const auto ids = [](std::vector<std::string> filters) {
        filters.insert(filters.begin(), {"circuits", "-H"});
        std::istringstream lines(ask(filters, reply(three_circuits)).out);
        std::string found;
        for (std::string line; std::getline(lines, line);) {
            found += line.substr(0, line.find(' ') + 1);
        }
        return found;
    };
    EXPECT_EQ(ids({"--proto", "UDP"}), "12 ");
    EXPECT_EQ(ids({"--port", "5432"}), "7 ");
    EXPECT_EQ(ids({"--path", "proxy"}), "12 13 ");
    EXPECT_EQ(ids({"--rule", "out#2"}), "13 ");
    EXPECT_EQ(ids({"--address", "192.0.2.0/24"}), "13 ");
    EXPECT_EQ(ids({"--address", "10.0.0.2", "--proto", "tcp"}), "7 ");
}

TEST(Ports, ShowsEachShareAndItsHolders) {
    const auto ports = reply(documented("ports"));
    EXPECT_EQ(
        ask({"ports", "-H", "--port", "443", "--vm", "shop"}, ports).out,
        "balanced  tcp  192.0.2.1  443  vm:shop,tag:frontend  /etc/circuit/policy.toml:31  open\n"
        "  held    tcp  192.0.2.1  443  shop:8443             -                            "
        "serving\n");
    EXPECT_EQ(ask({"ports", "-H", "--port", "444"}, ports).out, "");
    EXPECT_EQ(ask({"ports", "-H", "--proto", "udp"}, ports).out, "");
    EXPECT_EQ(ask({"ports", "-H", "--vm", "stock"}, ports).out, "");
    EXPECT_HOLDS(ask({"ports"}, with(ports, R"("error": "")", R"("error": "in use")")).out,
                 ":31  in use\n");
}

const std::string later_events = R"([
    {"sequence": 119, "time_ms": 1798000001000, "kind": "start", "vm": "a\nb", "flow": null,
     "rule": null, "message": "for port 443", "suppressed": 2},
    {"sequence": 120, "time_ms": 1798000002000, "kind": "reload", "vm": null, "flow": null,
     "rule": null, "message": "", "suppressed": 0}])";

TEST(Events, FollowingPrintsEachUntilTheOperatorGoes) {
    const auto outcome =
        ask({"events", "--follow"}, reply(documented("events")) + reply(later_events));
    EXPECT_HOLDS(outcome.requests, R"("command":"events","follow":true)");
    EXPECT_EQ(outcome.out,
              "2026-12-23T04:26:40.123  reject  tcp shop:40112 -> 192.0.2.2:25  "
              "rule \"egress#policy\"\n"
              "2026-12-23T04:26:41.000  start   a\\x0ab  for port 443  "
              "(2 earlier events left out)\n"
              "2026-12-23T04:26:42.000  reload\n");
    EXPECT_EQ(outcome.status, 1);
    EXPECT_HOLDS(outcome.err, "closed the connection");
}

TEST(Events, AreFilteredAndLastShortensOnlyTheBacklog) {
    const auto both = reply(documented("events")) + reply(later_events);
    const auto lines = [&both](std::vector<std::string> options) {
        options.insert(options.begin(), {"events", "--follow", "--json"});
        return std::ranges::count(ask(options, both).out, '\n');
    };
    EXPECT_EQ(lines({}), 3);
    EXPECT_EQ(lines({"--last", "0"}), 2);
    EXPECT_EQ(lines({"--kind", "reject,reload"}), 2);
    EXPECT_EQ(lines({"--vm", "a\nb"}), 1);
    EXPECT_EQ(lines({"--port", "25"}), 1);

    const auto last = ask({"events", "--last", "1", "--json"}, reply(later_events));
    EXPECT_EQ(last.status, 0);
    EXPECT_HOLDS(last.out, "[\n  {\n    \"sequence\": 120");
}

TEST(Kill, NamesACircuitOrAVm) {
    const auto by_id = ask({"kill", "41"}, reply(documented("kill")));
    EXPECT_HOLDS(by_id.requests, R"("command":"kill","id":41})");
    EXPECT_EQ(by_id.out, "1 circuit reset\n");

    const auto by_vm = ask({"kill", "--vm", "a\"b"},
                           R"({"version":1,"error":{"code":"not-found","message":"no such VM"}})"
                           "\n");
    EXPECT_HOLDS(by_vm.requests, R"("vm":"a\"b"})");
    EXPECT_EQ(by_vm.status, 1);
    EXPECT_HOLDS(by_vm.err, "no such VM\nSee \"circuit-admin circuits\"");
}

TEST(PolicyReload, ReportsResetsOrMistakes) {
    const auto loaded = reply(documented("policy-reload"));
    const auto good = ask({"policy", "reload"}, loaded);
    EXPECT_EQ(good.status, 0);
    EXPECT_EQ(good.out, "loaded: 4 rules in 1 file, 1 circuit reset\n");

    const auto refused = with(with(loaded, "true", "false"), "[]",
                              R"([{"file": "p", "line": 3, "column": 9, "message": "no"}])");
    const auto bad = ask({"policy", "reload"}, refused);
    EXPECT_EQ(bad.status, 1);
    EXPECT_EQ(bad.out, "");
    EXPECT_HOLDS(bad.err, "p:3:9: no\ncircuit-admin: the policy was not loaded");
    EXPECT_EQ(ask({"policy", "reload", "--json"}, refused).status, 1);
}

TEST(PolicyShow, ListsRulesWithTheirCounters) {
    EXPECT_EQ(ask({"policy", "show"}, reply(documented("policy-show"))).out,
              "file /etc/circuit/policy.toml\n\n"
              "chain egress: hook output, policy reject\n"
              "  RULE      HITS  PLACE                        TEXT\n"
              "  egress#1  57    /etc/circuit/policy.toml:12  "
              "from tag:frontend proto tcp dport 443 accept\n");
}

#ifndef __SANITIZE_ADDRESS__  // which needs terabytes of address space
TEST(Commands, SayWhenMemoryRunsOut) {
    const auto expect_message = [](std::vector<std::string> words) {
        words.insert(words.begin(),
                     {"/bin/sh", "-c", R"(ulimit -v 20000 && exec "$0" "$@")", CIRCUIT_ADMIN});
        const auto outcome = run(words, nullptr, "TERM=xterm");
        EXPECT_EQ(outcome.status, 1) << words.at(4);
        EXPECT_HOLDS(outcome.err, "circuit-admin: there is not enough memory");
    };
    std::string rules = "chain.out.hook = 'output'\n";
    for (int port = 1; port <= 20'000; ++port) {
        rules += "[[chain.out.rule]]\nverdict = 'accept'\ndport = " + std::to_string(port) + '\n';
    }
    const ScratchFolder folder;
    const auto file = folder.write("policy.toml", rules);
    expect_message({"policy", "check", file});
    expect_message({"policy", "explain", "--file", file, "--from", "a", "--to", "host", "--proto",
                    "tcp", "--port", "1"});

    std::string circuits = "[{}";
    for (int count = 0; count < 500'000; ++count) circuits += ",{}";
    MockOperator mock;
    mock.answer({reply(circuits + ']')});
    expect_message({"circuits", "--socket", mock.path()});
}
#endif

TEST(PolicyExplain, AsksTheOperatorUnlessGivenAFile) {
    std::vector<std::string> question{"policy",    "explain", "--from", "shop",   "--to",
                                      "192.0.2.2", "--proto", "tcp",    "--port", "25"};
    const auto running = ask(question, reply(documented("policy-explain")));
    const auto down =
        with(documented("policy-explain"), R"("obstacle": null)", R"("obstacle": "it is down")");
    EXPECT_HOLDS(ask(question, reply(down)).out, "fails now:  it is down\n");
    EXPECT_HOLDS(running.requests, R"("from":"shop","to":"192.0.2.2","proto":"tcp","port":25})");
    EXPECT_TRUE(running.out.starts_with("reject")) << running.out;
    EXPECT_HOLDS(running.out, "egress#1");
    EXPECT_HOLDS(ask(question, reply("{}")).err, "cannot understand");

    const ScratchFolder folder;
    question.insert(question.end(),
                    {"--file", folder.write("p.toml",
                                            "vm.shop.address = '10.0.0.1'\n"
                                            "chain.out = {hook = 'output', policy = 'drop'}")});
    const auto saved = ask(question, "");
    EXPECT_EQ(saved.requests, "");
    EXPECT_TRUE(saved.out.starts_with("drop")) << saved.out << saved.err;
}

TEST(Top, PutsTheBusiestFirstInEachRound) {
    const auto vms = reply(documented("vms"));
    const auto idle = reply(three_circuits);
    const auto busy = with(idle, R"("sent_bytes": 1,)", R"("sent_bytes": 9000000,)");
    const auto outcome = converse({"top", "-H", "--count", "2", "--interval", "0.01"},
                                  {vms, idle, vms, busy, vms, idle});
    EXPECT_EQ(outcome.status, 0);
    EXPECT_TRUE(outcome.out.starts_with("shop  2  0 B  0 B  0.0  0.0\n\n13  tcp  ci:1"))
        << outcome.out;
    // In the second round a counter has gone backwards, which is no traffic.
    EXPECT_TRUE(outcome.out.ends_with("192.0.2.2:80  0 B  0 B  out#2\n")) << outcome.out;
    EXPECT_LACKS(outcome.out, "\x1b");
}

TEST(Metrics, GroupsSamplesAndEscapesLabels) {
    const auto vm = with(with(documented("vms"), "[", ""), "\n]", "");
    const auto vms = "[" + vm + "," + with(vm, "shop", R"(a\"} 1\n\\)") + "]";
    const auto outcome = converse(
        {"metrics"}, {reply(documented("status")), reply(vms), reply(documented("circuits")),
                      reply(documented("policy-show")), reply(documented("ports"))});
    EXPECT_EQ(outcome.status, 0);
    for (const char* part : {
             "# TYPE circuit_connects_total counter\n"
             "circuit_connects_total{outcome=\"accepted\"} 57\n",
             "# TYPE circuit_vm_granted_pages gauge\n"
             "circuit_vm_granted_pages{vm=\"shop\",domid=\"3\"} 6\n"
             R"(circuit_vm_granted_pages{vm="a\"} 1\\x0a\\",domid="3"} 0)",
             "\ncircuit_rule_hits_total{chain=\"egress\",position=\"1\",rule=\"egress#1\"} 57\n",
             "\ncircuit_share_holders{position=\"1\",mode=\"balanced\",ports=\"443\"} 1\n",
             "\ncircuit_policy_valid 1\n",
         }) {
        EXPECT_HOLDS(outcome.out, part);
    }
}

// A host on which everything is as in the manual, until a test spoils something.
struct Doctor : ::testing::Test {
    ScratchFolder folder;
    std::string status =
        with(with(documented("status"), "0.1.0", CIRCUIT_VERSION), "/etc/circuit/policy.toml",
             folder.write("policy.toml", "version = 1"));
    std::string vms = documented("vms");
    std::string circuits = documented("circuits");
    std::string ports = documented("ports");
    std::string xen_options = "placeholder";
    std::string domain_options;
    std::string ruleset = R"({"metainfo": {}})";

    void install(const std::string& tool, const std::string& script) {
        std::filesystem::permissions(folder.write("bin/" + tool, "#!/bin/sh\n" + script),
                                     std::filesystem::perms::owner_all);
    }

    Outcome examine_with_tools_in(const std::string& path) {
        return converse({"doctor"}, {reply(status), reply(vms), reply(circuits), reply(ports)},
                        "PATH=" + path);
    }

    Outcome examine() {
        install("nft", R"(echo '{"nftables": [)" + ruleset + "]}'");
        install("xl", "[ $1 = info ] && echo 'xen_commandline : " + xen_options +
                          R"(' || echo '[{"domid": 3, "config": {"b_info": {)" + domain_options +
                          "}}}]'");
        return examine_with_tools_in(folder.path("bin"));
    }

    void expect_fault(const std::string& problem, const std::string& advice) {
        const auto outcome = examine();
        EXPECT_EQ(outcome.status, 1);
        EXPECT_HOLDS(outcome.out, problem);
        EXPECT_HOLDS(outcome.out, advice);
    }

    // Each rule is a chain's name and a list of statements. Handles count from 1.
    void set_firewall(const std::string& policy,
                      const std::vector<std::pair<std::string, std::string>>& rules,
                      const std::string& table = R"("family": "inet", "table": "filter")") {
        ruleset = R"({"set": {)" + table +
                  R"(, "name": "web", "elem": [80, {"range": [440, 450]}]}},
            {"chain": {)" +
                  table + R"(, "name": "in", "type": "filter", "hook": "input",
            "policy": ")" +
                  policy + "\"}}";
        int handle = 0;
        for (const auto& [chain, statements] : rules) {
            ruleset.append(R"(, {"rule": {)").append(table).append(R"(, "chain": ")").append(chain);
            ruleset.append(R"(", "handle": )").append(std::to_string(++handle));
            ruleset.append(R"(, "expr": [)").append(statements).append("]}}");
        }
    }
};

std::string when(const std::string& left, const std::string& op, const std::string& right,
                 const std::string& then) {
    return R"({"match": {"op": ")" + op + R"(", "left": )" + left + R"(, "right": )" + right +
           "}}, " + then;
}

const std::string tcp_port = R"({"payload": {"protocol": "tcp", "field": "dport"}})";
const std::string udp_port = R"({"payload": {"protocol": "udp", "field": "dport"}})";
const std::string source = R"({"payload": {"protocol": "ip", "field": "saddr"}})";
const std::string destination = R"({"payload": {"protocol": "ip", "field": "daddr"}})";
const std::string let_in = R"({"accept": null})";
const std::string drop = R"({"drop": null})";

TEST_F(Doctor, PassesAHealthyHost) {
    const auto outcome = examine();
    EXPECT_EQ(outcome.status, 0);
    EXPECT_EQ(outcome.out,
              "ok  operator\nok  policy\nok  proxy\nok  guests\nok  grants\nok  shares\n"
              "ok  firewall\n");
}

TEST_F(Doctor, SaysWhichChecksItCouldNotMake) {
    const auto outcome = examine_with_tools_in(folder.path("nowhere"));
    EXPECT_EQ(outcome.status, 0);
    EXPECT_HOLDS(outcome.out, "skipped  grants    \"xl\" cannot be run");
    EXPECT_HOLDS(outcome.out, "skipped  firewall  \"nft\" cannot be run");
}

TEST_F(Doctor, FindsAMissingOperator) {
    const auto outcome = run_admin({"doctor", "--json", "--socket", folder.path("none")});
    EXPECT_EQ(outcome.status, 1);
    EXPECT_HOLDS(outcome.out, R"("severity": "fault")");
    EXPECT_HOLDS(outcome.out, "systemctl start circuit-operator");
}

TEST_F(Doctor, FindsWhatIsWrongWithTheDaemons) {
    status = with(status, CIRCUIT_VERSION, "0.0.1");
    expect_fault("the operator is release 0.0.1", "systemctl restart circuit-operator");
    status = with(status, R"("connected": true)", R"("connected": false)");
    expect_fault("the proxy is not connected", "systemctl start circuit-proxy");
    ports = with(ports, R"("error": "")", R"("error": "in use")");
    expect_fault("policy.toml:31) does not work: in use", "policy reload");
}

TEST_F(Doctor, WarnsOfAServerThatLacksAFamilyOfItsShare) {
    const auto dual = ports;
    ports = with(dual, R"(["ipv4", "ipv6"])", R"(["ipv6"])");
    EXPECT_HOLDS(examine().out, "tcp port 8443 by IPv6 only, so IPv4 clients of the share");
    EXPECT_HOLDS(ask({"ports"}, reply(ports)).out, "serving, IPv6 only\n");
    ports = with(dual, R"(["ipv4", "ipv6"])", R"(["ipv4"])");
    EXPECT_HOLDS(examine().out, "ok  shares");
    ports = with(ports, R"(["192.0.2.1"])", "[]");
    EXPECT_HOLDS(examine().out, "by IPv4 only, so IPv6 clients");
    vms = with(vms, R"(, "fd77:c1c0::4:20")", "");
    EXPECT_HOLDS(examine().out, "ok  shares");
    ports = with(dual, R"(["ipv4", "ipv6"])", "null");
    EXPECT_HOLDS(examine().out, "ok  shares");
}

TEST_F(Doctor, FindsAnInvalidPolicySavedOrInForce) {
    const auto file = folder.write("policy.toml", "verison = 1");
    expect_fault("after a restart: " + file + ":1:1:", "policy check");
    status = with(status, R"("valid": true)", R"("valid": false)");
    expect_fault("no policy is in force", "policy check");
}

TEST_F(Doctor, FindsAGuestWithNoModuleOrTheWrongOne) {
    vms = with(vms, "ready", "no-module");
    expect_fault("VM \"shop\" has not loaded xen_circuit", "modprobe xen_circuit");
    vms = with(vms, "no-module", "incompatible");
    expect_fault("another ABI version", "Upgrade the older");
}

TEST_F(Doctor, WeighsGrantsAgainstTheDomainsLimit) {
    circuits = with(circuits, R"("pages": 6)", R"("pages": 1600)");
    EXPECT_EQ(examine().status, 0);
    xen_options = "gnttab_max_frames=4 dom0_mem=1G";
    expect_fault("use 1600 of 2048", "max_grant_frames");
    domain_options = R"("max_grant_frames": 8)";
    EXPECT_EQ(examine().status, 0);
}

TEST_F(Doctor, FindsTheHostRuleThatBlocksAShare) {
    set_firewall("accept", {{"in", when(udp_port, "==", "443", let_in)},
                            {"in", R"({"counter": {}}, {"jump": {"target": "sub"}})"},
                            {"sub", when(tcp_port, "==", R"("@web")", R"({"reject": null})")}});
    expect_fault("handle 3 of the host's chain \"inet filter sub\" stops tcp port 443",
                 "nft insert rule inet filter sub tcp dport '{ 443 }' accept");
}

TEST_F(Doctor, FindsADropPolicyThatNoRuleOpens) {
    set_firewall(
        "drop",
        {{"in", when(R"({"meta": {"key": "iif"}})", "==", R"("lo")", let_in)},
         {"in", when(R"({"ct": {"key": "state"}})", "in", R"(["established", "related"])", let_in)},
         {"in", R"({"vmap": {"key": {"ct": {"key": "state"}},
                              "data": {"set": [["related", {"accept": null}]]}}})"},
         {"in", when(tcp_port, "<=", "450", let_in)}});
    EXPECT_EQ(examine().status, 0);
    ports = with(ports, R"("last": 443)", R"("last": 500)");
    expect_fault("the drop policy of the host's chain \"inet filter in\" stops tcp port 451",
                 "nft");
}

TEST_F(Doctor, LeavesAloneRulesThatLetClientsIn) {
    set_firewall("drop", {{"in", when(tcp_port, "!=", R"({"set": [22, 443]})", drop)},
                          {"in", when(destination, "==", R"("192.0.2.9")", drop)},
                          {"in", when(source, "==", R"("192.0.2.66")", drop)},
                          {"in", when(source, "==", R"("192.0.2.2")", let_in)}});
    EXPECT_HOLDS(examine().out, "ok  firewall");
    set_firewall("drop", {}, R"("family": "ip6", "table": "filter")");
    EXPECT_HOLDS(examine().out, "ok  firewall");
    set_firewall("drop", {}, R"("family": "inet", "table": "circuit")");
    EXPECT_HOLDS(examine().out, "ok  firewall");
}

TEST_F(Doctor, OnlyWarnsOfARuleThatStopsSomeClients) {
    set_firewall("accept",
                 {{"in", when(source, "==", R"("192.0.2.2")", when(tcp_port, "==", "443", drop))}});
    const auto outcome = examine();
    EXPECT_EQ(outcome.status, 0);
    EXPECT_HOLDS(outcome.out, "is blocked for some clients");
}

TEST(Completion, OffersCommandsOptionsAndNamesWithoutExpandingThem) {
    const auto complete = [](const std::vector<std::string>& words) {
        std::vector<std::string> command{"/bin/bash", "-c",
                                         R"(. "$0"; COMP_WORDS=("$@"); COMP_CWORD=$(($# - 1))
               _circuit_admin "$1" "${@: -1}" "${@: -2:1}"; echo "${COMPREPLY[*]}")",
                                         std::string(CIRCUIT_SOURCE_DIR) + "/cli/completion.bash",
                                         CIRCUIT_ADMIN};
        command.insert(command.end(), words.begin(), words.end());
        return run(command, nullptr, "PATH=/usr/bin:/bin").out;
    };
    EXPECT_EQ(complete({"po"}), "ports policy\n");
    EXPECT_EQ(complete({"--timeout", "3", "policy", ""}),
              "--help check reload show explain import-qubes\n");
    EXPECT_EQ(complete({"policy", "explain", "--f"}), "--file --from\n");
    EXPECT_EQ(complete({"events", "--fo"}), "--follow\n");

    MockOperator mock;
    mock.answer({reply(with(documented("vms"), "shop", "a $b"))});
    EXPECT_EQ(complete({"circuits", "--socket", mock.path(), "--vm", ""}), "a\\ \\$b\n");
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
