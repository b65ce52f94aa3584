// SPDX-License-Identifier: GPL-2.0-or-later
// Reading policies: files, spellings, mistakes and limits.
#include <sys/resource.h>
#include <sys/stat.h>

#include <gtest/gtest.h>

#include "scratch_folder.hpp"
#include "support.hpp"

namespace circuit::policy {
namespace {

using testing::ScratchFolder;

struct Case {
    std::string text;
    std::string message;  // how the one diagnostic starts, after the file's name
};

// `body` starts on line 5.
std::string rule(const std::string& body) {
    return "vm.shop.tags = 'front'\nchain.out.hook = 'output'\n"
           "[[chain.out.rule]]\nverdict = 'accept'\n" +
           body;
}

std::string repeat(const std::string& text, std::size_t count) {
    std::string result;
    while (count-- > 0) result += text;
    return result;
}

void expect_one(const std::string& diagnostics, const std::string& start) {
    EXPECT_TRUE(diagnostics.starts_with("p.toml:" + start) &&
                diagnostics.find('\n') == std::string::npos)
        << "wanted " << start << "\ngot " << diagnostics;
}

void expect_errors(const std::vector<Case>& cases) {
    for (const auto& [text, message] : cases) expect_one(errors_of(parse_text(text)), message);
}

TEST(Hints, ANegationIsNeverTakenForASlip) {
    for (const char* line :
         {"from = '!tag:front'", "from = '! tag:front'", "from = 'not tag:front'",
          "from = '~vm:shop'", "from = '^vm:shop'", "from = 'tag:!front'", "to = '!host'",
          "to = '!@lan'", "to = '@!lan'", "to = '!10.0.0.0/8'", "to = '!= 10.0.0.1'",
          "to = '!example.org'", "proto = '!tcp'", "dport = '!ssh'", "dport = '!22'",
          "'!from' = 'tag:front'", "transport = '!mptcp'", "congestion = '!cubic'"}) {
        const auto errors = errors_of(parse_text("set.lan.elements = '10.0.0.0/8'\n" + rule(line)));
        EXPECT_NE(errors.find("has no negation"), std::string::npos) << line << ": " << errors;
        EXPECT_EQ(errors.find("did you mean"), std::string::npos) << errors;
    }
    // Xen allows such names, so these are only warned of.
    for (const char* line : {"from = 'vm:!shop'", "from = 'vm:!sh*'"}) {
        const auto loaded = parse_text(rule(line));
        ASSERT_EQ(loaded.warnings.size(), 1U) << line;
        EXPECT_NE(loaded.warnings.front().message.find("has no negation"), std::string::npos);
    }
}

TEST(Hints, NoneIsTheOppositeOfWhatWasWritten) {
    const std::string tags = "vm.a.tags = ['trusted', 'insecure', 'internal', 'ingress']\n";
    for (const char* line :
         {"from = 'tag:untrusted'", "from = 'tag:secure'", "from = 'tag:external'",
          "from = 'tag:egress'", "from = 'tag:no-trusted'", "from = '-tag:front'", "to = 'nohost'",
          "proto = '-tcp'", "dport = '-ssh'", "sport = 53", "nolog = true"}) {
        const auto errors = errors_of(parse_text(tags + rule(line)));
        EXPECT_NE(errors, "") << line;
        EXPECT_EQ(errors.find("did you mean"), std::string::npos) << errors;
    }
    const auto errors = errors_of(parse_text("[[share]]\nports = 80\nvms = 'vm:a'\nfrom_port = 1"));
    EXPECT_EQ(errors.find("did you mean"), std::string::npos) << errors;
    expect_errors({{tags + rule("from = 'tag:insecur'"),
                    R"(6:8: unknown tag "insecur"; did you mean "insecure"?)"}});
}

TEST(Hints, NameWhatPastingAndKeyboardsLeaveBehind) {
    const auto fenced = errors_of(parse_text("```toml\nversion = 1\n```\n"));
    EXPECT_TRUE(fenced.ends_with("Markdown's code fence")) << fenced;
    expect_errors(
        {{rule("proto = '\uff54\uff43\uff50'"),
          "5:9: unknown protocol \"\uff54\uff43\uff50\"; did you mean \"tcp\"? Mind the "
          "full-width"},
         {"vm.a.tags = '\uff44\uff42'\n" + rule("from = 'tag:db'"),
          "6:8: unknown tag \"db\"; did you mean \"\uff44\uff42\"? Mind the full-width"}});
}

#ifndef __SANITIZE_ADDRESS__  // which needs terabytes of address space
TEST(LoadDeathTest, TooLittleMemoryIsAnError) {
    const ScratchFolder folder;
    const auto file = folder.write("policy.toml", "");
    std::filesystem::resize_file(file, 8 << 20);
    const auto load_with_no_room = [&] {
        const rlimit none{0, 0};
        setrlimit(RLIMIT_AS, &none);
        std::fputs(errors_of(load(file)).c_str(), stderr);
        std::_Exit(0);
    };
    GTEST_FLAG_SET(death_test_style, "threadsafe");  // a new process, with no freed heap to reuse
    EXPECT_EXIT(load_with_no_room(), ::testing::ExitedWithCode(0), "not enough memory");
}
#endif

std::string utf16(std::u16string_view text, bool big_endian) {
    std::string bytes;
    for (const char16_t unit : text) {
        bytes += static_cast<char>(big_endian ? unit >> 8 : unit);
        bytes += static_cast<char>(big_endian ? unit : unit >> 8);
    }
    return bytes;
}

TEST(Load, AMisspellingGetsItsPlaceAndTheNearestWord) {
    expect_errors({
        {rule("dprot = 1"), R"(5:1: unknown key "dprot"; did you mean "dport"?)"},
        {rule("colour = 1"), R"(5:1: unknown key "colour"; expected "name", "from", "to", )"},
        {rule("from = 'tag:frnt'"), R"(5:8: unknown tag "frnt"; did you mean "front"?)"},
        {rule("from = 'shop'"),
         R"(5:8: unknown source or destination "shop"; did you mean "vm:shop"?)"},
        {rule("to = 'hots'"), R"(5:6: unknown source or destination "hots"; did you mean "host"?)"},
        {rule("proto = ['tcp', 'upd']"), R"(5:17: unknown protocol "upd"; did you mean "udp"?)"},
        {rule("dport = 'htps'"), R"(5:9: unknown service "htps"; did you mean "https"?)"},
        {rule("[[chain.otu.rule]]\nverdict = 'drop'"),
         R"(5:9: unknown chain "otu"; did you mean "out"?)"},
        {"[netwrok]", R"(1:2: unknown key "netwrok"; did you mean "network"?)"},
        {"chain.a.hok = 'output'", R"(1:9: unknown key "hok"; did you mean "hook"?)"},
        {R"("\u001b[2J" = 1)", R"(1:1: unknown key "\x1b[2J")"},
    });
}

TEST(Load, AValueThatCouldMisleadIsRefused) {
    expect_errors({
        {"# nothing", "1:1: the file is empty"},
        {"version = 2", R"(1:11: unknown version "2")"},
        {"vm = 3", "1:6: expected a table, found a number"},
        {"version = 1\n[vm.'#caf\xe9']", "2:10: byte 0xe9 is not valid UTF-8"},
        {"version = 1\n[vm.a", "2:6: "},
        {rule("dport = 0"), R"(5:9: "0" is out of range)"},
        {rule("dport = '1-99999999999999999999'"), R"(5:9: "1-99999999999999999999" is out of)"},
        {rule("dport = '90-80'"), R"(5:9: range "90-80" runs backwards)"},
        {rule("dport = '80,443'"), R"(5:9: "80,443" is not a port)"},
        {rule("dport = true"), "5:9: expected a string or a whole number, found a boolean"},
        {rule("to = []"), R"(5:6: "to" is an empty list)"},
        {rule("to = '10.1.2.3/8'"), R"(5:6: "10.1.2.3/8" has host bits set; write "10.0.0.0/8")"},
        {rule("to = '10.1.2.300'"), R"(5:6: "10.1.2.300" is not an IP address or prefix)"},
        {rule("from = 'vm:a,vm:b'"), R"(5:8: VM name "a,vm:b" may not hold ",")"},
        {rule(R"(from = "vm:a\nb")"), R"(5:8: VM name "a\x0ab" holds a control)"},
        {rule("Verdict = 'drop'"), R"(5:1: "Verdict" repeats "verdict" at p.toml:4:1)"},
        {rule("[[chain.out.rule]]"), "5:1: the rule has no verdict"},
        {rule("[chain.more]\nhook = 'output'"), R"(6:8: hook "output" already has chain "out")"},
        {"network.ipv4 = 'fd00::/64'", R"(1:16: "fd00::/64" is not an IPv4 prefix)"},
        {"network.ipv4 = '10.0.0.0/31'", R"(1:16: pool "10.0.0.0/31" is too small)"},
        {"network.ipv4 = '96.0.0.0/3'", R"(1:16: VMs cannot use "96.0.0.0/3": 127.0.0.0/8 is)"},
        {"vm.a.address = '::1'", R"(1:16: VMs cannot use "::1")"},
        {"vm.'a*'.address = '10.0.0.1'", R"(1:9: the VMs that match "a*" cannot share an address)"},
        {"vm.b.address = '10.0.0.1'\nvm.a.address = '::ffff:10.0.0.1'",
         R"(2:16: address 10.0.0.1 already belongs to VM "b" at p.toml:1:16)"},
    });
}

TEST(Load, AMistakeInARuleOrChainIsExplained) {
    const std::string jump = "chain.out.hook = 'output'\n[[chain.out.rule]]\njump = ";
    expect_errors({
        {rule("to = '@lna'\n[set.lan]"), R"(5:6: unknown set "lna"; did you mean "lan"?)"},
        {rule("to = 'lan'\n[set.lan]"),
         R"(5:6: unknown source or destination "lan"; did you mean "@lan"?)"},
        {"set.a.elements = '@a'", "1:18: a set cannot hold a set"},
        {"set.a.elemnts = []", R"(1:7: unknown key "elemnts"; did you mean "elements"?)"},
        {rule("to = 'https://a.example'"),
         R"(5:6: "https://a.example" is not a DNS name; write the name alone)"},
        {rule("to = 'a*.example'"), R"(5:6: "a*.example" is not a DNS name; a star)"},
        {rule("to = 'a..example'"), R"(5:6: "a..example" is not a DNS name)"},
        {rule("to = '10.0.0.1o'"), R"(5:6: "10.0.0.1o" is not a DNS name; nor is it an IP)"},
        {rule("limit = 5"), R"(5:9: "5" is not a rate)"},
        {rule("limit = '0/second'"), R"(5:9: "0/second" is out of range)"},
        {rule("limit = '5/secnod'"),
         R"(5:9: unknown unit of time "secnod"; did you mean "second"?)"},
        {rule("expires = 2031-01-02"),
         R"(5:11: "2031-01-02" needs a time of day with seconds, and a time zone; did you mean 2031-01-02T00:00:00Z?)"},
        {rule("expires = 2031-01-02T03:04:05"), R"(5:11: "2031-01-02T03:04:05" needs a time)"},
        {rule("expires = '01/02/2031'"), "5:11: expected a time such as"},
        {rule("log = 1"), R"(5:7: expected true or false, found "1")"},
        {rule("congestion = 'dctpc'"),
         R"(5:14: unknown congestion control "dctpc"; did you mean "dctcp"?)"},
        {rule("transport = 'mtcp'"), R"(5:13: unknown transport "mtcp"; did you mean "mptcp"?)"},
        {rule("transport = 'mptcp'\nproto = 'udp'"), R"(5:1: "transport" is for TCP)"},
        {rule("jump = 'a'\n[chain.a]"), R"(5:1: a rule has either "verdict" or "jump")"},
        {jump + "'a'\ncongestion = 'bbr'\n[chain.a]",
         R"(4:1: "congestion" needs verdict = "accept")"},
        {jump + "'patchs'\n[chain.patches]",
         R"(3:8: unknown chain "patchs"; did you mean "patches"?)"},
        {jump + "'out'", R"(3:8: chain "out" has a hook)"},
        {jump + "'a'\n[[chain.a.rule]]\njump = 'b'\n[[chain.b.rule]]\njump = 'a'",
         "7:8: this jump makes a loop: a -> b -> a"},
        {"chain.a.policy = 'drop'", R"(1:9: chain "a" has a policy but no hook)"},
        {"chain.a.hook = 'inptu'", R"(1:16: unknown hook "inptu"; did you mean "input"?)"},
        {"chain.a.hook = 'input'\n[[chain.a.rule]]\nlimit = '1/day'\nverdict = 'return'",
         "3:1: on the input hook a jump or return cannot have a limit"},
        {"vm.a.limits.circuit = 1", R"(1:13: unknown key "circuit"; did you mean "circuits"?)"},
        {"vm.a.limits.circuits = -1", R"(1:24: "-1" is not a number from 1)"},
        {"vm.a.limits.bandwidth = '1 mbyte/second'",
         R"(1:25: unknown unit of size "mbyte"; did you mean "mbytes"?)"},
        {"vm.a.limits.bandwidth = '1.5 mbytes/second'",
         R"(1:25: "1.5 mbytes/second" is not a bandwidth)"},
        {"vm.a.limits.bandwidth = '17179869185 gbytes/second'",
         R"(1:25: "17179869185 gbytes/second" is out)"},
    });
}

TEST(Load, AMistakeInAShareIsExplained) {
    const std::string share = "[[share]]\nvms = 'vm:a'\n";
    const std::string web = share + "ports = '80-90'\n";
    expect_errors({
        {share, R"(1:1: a share of every port needs an "address")"},
        {share + "ports = '1-65535'", "3:9: a share of every port needs"},
        {share + "address = '0.0.0.0'", "3:11: cannot share 0.0.0.0"},
        {share + "prots = 80", R"(3:1: unknown key "prots"; did you mean "ports"?)"},
        {web + "mode = 'fxied'", R"(4:8: unknown mode "fxied"; did you mean "fixed"?)"},
        {web + share + "ports = [22, 90]",
         "6:9: this share overlaps the one at p.toml:3:9: both have port 90"},
        {web + share + "address = '192.0.2.1'", "6:11: this share overlaps"},
        {web + "mode = 'balanced'\nproto = 'udp'", "5:9: a balanced share is for TCP"},
        {web + "to_port = 65530", "4:11: the VM's ports would end at 65540"},
        {share + "ports = [1, 3]\nto_port = 5", R"(4:11: "to_port" needs "ports" to be one)"},
        {web + "mode = 'dynamic'\nstart_on_demand = true", "5:1: a dynamic port has no VM"},
        {"[[share]]\nports = 80", "1:1: the share has no VMs"},
        {"[[share]]\nports = 80\nvms = 'vm:a*'", "3:7: a fixed share belongs to one VM"},
        {"[[share]]\nports = 80\nvms = 'host'", R"(3:7: "host" is no VM)"},
        {"[[share]]\nports = 80\nvms = 'vm:a*'\nmode = 'balanced'\nstart_on_demand = true",
         "5:1: there is no VM to start"},
    });
    EXPECT_EQ(valid(web + "proto = 'tcp'\n" + web + "proto = 'udp'").shares().size(), 2U);
    EXPECT_EQ(valid(web + "address = '::2'\n" + web + "address = '::3'").shares().size(), 2U);
}

TEST(Load, ARuleThatEarlierOnesLeaveNothingToGetsAWarning) {
    const auto warnings = [](const std::string& rules) {
        const auto result = parse_text(
            "set.s.elements = ['10.1.0.0/16', 'a.example']\nvm.'a*'.tags = 't'\n"
            "chain.o = {hook = 'output', rule = [\n" +
            rules + "]}");
        return errors_of(result) + lines(result.warnings);
    };
    const auto drops = [&](const std::string& first, const std::string& second) {
        return warnings("{verdict = 'drop', " + first + "},\n{verdict = 'drop', " + second + "}");
    };
    const std::string shadowed =
        R"(p.toml:5:1: rule "o#2" never matches: it is shadowed by "o#1" at p.toml:4:1)";
    EXPECT_EQ(drops("dport = '1-99'", "dport = [22, 80], proto = 'tcp'"), shadowed);
    EXPECT_EQ(drops("from = 'tag:t'", "from = ['vm:a1', 'vm:ab*']"), shadowed);
    EXPECT_EQ(drops("to = ['10.0.0.0/8', '*.example']", "to = '@s'"), shadowed);
    EXPECT_EQ(drops("to = '10.0.0.0/8'", "to = '@s'"), "");
    EXPECT_EQ(drops("from = 'vm:a?'", "from = 'vm:a*'"), "");
    EXPECT_EQ(drops("limit = '1/second'", "dport = 1"), "");
    EXPECT_EQ(drops("expires = 2031-01-01T00:00:00Z", "dport = 1"), "");
    EXPECT_EQ(warnings("{verdict = 'accept'}, {to = ['host', '192.0.2.1'], verdict = 'accept'}"),
              "");
    expect_one(warnings("{verdict = 'accept'},\n{dport = 25, verdict = 'drop'}"),
               R"(5:1: rule "o#2" never matches, except for the host or a link-local address)");
    EXPECT_EQ(
        warnings("{proto = 'tcp', verdict = 'drop'}, {proto = 'udp', verdict = "
                 "'return'},\n{verdict = 'drop'}"),
        R"(p.toml:5:1: rule "o#3" never matches: it is shadowed by "o#1" at p.toml:4:1 and other rules)");
}

TEST(Load, ADoubtfulRuleLoadsWithAWarning) {
    const std::vector<Case> cases{
        {rule("to = 'vm:shop'"), R"(5:6: "vm:shop" never matches here)"},
        {rule("from = 'host'"), R"(5:8: "host" never matches here)"},
        {rule("from = 'vm:Shop'"), R"(5:8: VM "Shop" has no [vm] table; did you mean "shop"?)"},
        {rule("to = '127.0.0.0/8'"), "5:6: a prefix does not open the host"},
        {rule("from = 'a.example'"), R"(5:8: "a.example" never matches here)"},
        {rule("to = '@a'\n[set.a]"), R"(5:6: "@a" never matches here: it is empty)"},
        {rule("congestion = 'bbr2'"),
         R"(5:14: congestion control "bbr2" does not come with Linux)"},
        {rule("[chain.out2]\n[[chain.out2.rule]]\nverdict = 'drop'"),
         R"(5:8: chain "out2" is never reached)"},
    };
    for (const auto& [text, message] : cases) {
        const auto result = parse_text(text);
        EXPECT_EQ(errors_of(result), "");
        expect_one(lines(result.warnings), message);
    }
}

TEST(Load, AllMistakesAreListedInOrder) {
    const auto errors = parse_text("chain.a.hook = 1\nvm.a.dns = 2\nzone = 3").policy.error();
    ASSERT_EQ(errors.size(), 3U);
    for (std::uint32_t i = 0; i < 3; ++i) EXPECT_EQ(errors[i].line, i + 1);

    const auto flood = parse_text(rule("dport = [" + repeat("'x',", 5000) + "]")).policy.error();
    EXPECT_EQ(flood.back().to_string(), "p.toml: stopped listing after 50 errors");
}

TEST(Load, EncodingAndLineEndsDoNotMatter) {
    const std::u16string wide = u"\ufeff[vm.'é𝄞']\r\ntags = 'a'\r\n";
    for (const auto& text :
         {std::string("\ufeff[vm.'é𝄞']\r\ntags = 'a'"), std::string("[vm.'é𝄞']\rtags = 'a'\r"),
          std::string("# l'\xe9t\xe9\r[vm.'é𝄞'] # \x94\x5c\ntags = 'a'"), utf16(wide, false),
          utf16(wide, true), utf16(wide.substr(1), false), utf16(wide.substr(1), true)}) {
        EXPECT_EQ(valid(text).settings_for("é𝄞").tags, std::vector<std::string>{"a"});
    }
    expect_errors({{utf16(wide + u"dsn = 1", false), R"(3:1: unknown key "dsn")"},
                   {utf16(wide, false) + "x", "3:1: byte 0x78 is not valid UTF-16"}});
}

TEST(Load, ARuleNameMayBeAnyText) {
    const auto policy = valid(rule("name\u00a0= \"a\u00a0b\\u001b\""));
    EXPECT_EQ(output(policy, "a", "203.0.113.1"), R"(accept a b\x1b)");
}

TEST(Load, CaseSpacesAndQuotedNumbersDoNotMatter) {
    const auto policy = valid(R"(
        Version = "1"
        VM." shop ".Tags = " Front\u00a0"
        [Chain.OUT]
        HOOK = "Output "
        Policy = " DROP"
        [[Chain.out.Rule]]
        From = "TAG : FRONT"
        To = [" HOST ", "203.0.113.0 / 24"]
        Proto = "TCP"
        DPort = ["443", "8000 - 8099", " SSH "]
        Limit = " 5 / Minute  Burst 2"
        Expires = " 2031-01-02 03:04:05z"
        Log = "True"
        Verdict = "Accept")");
    EXPECT_EQ(policy.rules().at(0).text,
              "from tag:front to host,203.0.113.0/24 proto tcp dport 22,443,8000-8099 "
              "limit 5/minute burst 2 expires 2031-01-02T03:04:05Z log accept");
    for (const std::uint16_t port : {22, 443, 8000, 8099}) {
        EXPECT_EQ(output(policy, "shop", "203.0.113.9", port), "accept out#1") << port;
    }
    EXPECT_EQ(output(policy, "shop", "192.0.2.1"), "accept out#1");
    EXPECT_EQ(output(policy, "shop", "203.0.113.9", 8100), "drop out#policy");
}

TEST(Load, APolicyPastALimitIsRefused) {
    const auto rules = [](std::size_t count) {
        return "chain.a.hook = 'output'\n" + repeat("[[chain.a.rule]]\nverdict = 'drop'\n", count);
    };
    EXPECT_EQ(valid(rules(20'000)).rule_count(), 20'000U);
    EXPECT_EQ(valid("version = 1 # [[[[[[[[[\nvm.'a.a.a.a.a.a.a.a.a'.tags = []").rule_count(), 0U);
    expect_errors({
        {rules(20'001), "40002:1: more than 20000 rules"},
        {rules(200'000), "59998:1: more than 30000 tables"},
        {"a = [" + repeat("1,", 4'000'000), "1:800005: more than 400000 values"},
        {repeat("#", (8 << 20) + 1), " the policy is larger than 8 MiB"},
        {"a = " + repeat("[", 100'000), "1:13: nested more than 8 levels deep"},
        {repeat("a.", 500'000) + "a = 1", "1:16: nested more than 8 levels deep"},
        {"a = '''x''''\n[" + repeat("'#'.", 500'000) + "a]", "2:33: nested more than 8 levels"},
        {"vm.a.dns = [" + repeat("'::2',", 5) + "]", R"(1:37: "dns" takes at most 4 values)"},
    });
}

// Chains c0, c1, ..., each with `jumps` jumps to the next, and `last` as the rules of the last.
std::string ladder(const std::string& hook, int depth, int jumps, const std::string& last) {
    std::string text = "chain.c0.hook = '" + hook + "'\n";
    for (int i = 0; i < depth; ++i) {
        text += "chain.c" + std::to_string(i) + ".rule = [" +
                repeat("{jump = 'c" + std::to_string(i + 1) + "'},", jumps) + "]\n";
    }
    return text + "chain.c" + std::to_string(depth) + ".rule = [" + last + "]";
}

TEST(Load, JumpsCannotMultiplyTheWorkOfADecision) {
    EXPECT_EQ(output(valid(ladder("output", 16, 1, "{verdict = 'drop'}")), "a", "203.0.113.1"),
              "drop c16#1");
    expect_errors({
        {ladder("output", 17, 1, ""), "2:26: jumps go more than 16 chains deep"},
        {ladder("output", 16, 10, ""), "13:"},
    });
    EXPECT_NE(errors_of(parse_text(ladder("output", 16, 10, ""))).find("more than 100000 rules"),
              std::string::npos);
    EXPECT_NE(errors_of(parse_text(ladder("input", 4, 10, "{verdict = 'drop'}")))
                  .find("too large for nftables"),
              std::string::npos);
}

TEST(Load, AVmCannotHaveMoreSharesThanItCanBeToldOf) {
    const auto share = [](const std::string& vm, int first, int count) {
        std::string text = "[[share]]\nvms = 'vm:" + vm + "'\nports = [";
        for (int i = 0; i < count; ++i) text += std::to_string(first + 2 * i) + ",";
        return text + "]\n";
    };
    EXPECT_EQ(valid(share("a", 1000, 255) + share("b", 2000, 255)).shares().size(), 2U);
    expect_errors({{share("a", 1000, 256), "3:9: one VM could have more than 510"},
                   {share("a", 1000, 2001), "3:9: the shares have more than 2000"}});
}

TEST(Files, DropInsAddToSetsAndShares) {
    const auto policy = valid(
        parse({{"p.toml", rule("to = '@a'\n[set.a]\nelements = '10.0.0.1'")},
               {"q.toml", "set.A.elements = '10.0.0.2'\n[[share]]\nports = 1\nvms = 'vm:shop'"}}));
    EXPECT_EQ(output(policy, "a", "10.0.0.1"), "accept out#1");
    EXPECT_EQ(output(policy, "a", "10.0.0.2"), "accept out#1");
    EXPECT_EQ(policy.shares().at(0).location.to_string(), "q.toml:3");
}

TEST(Files, DropInsAppendRulesInNameOrder) {
    const ScratchFolder folder;
    const auto main = folder.write("policy.toml", "chain.out = {hook = 'output'}");
    folder.write("policy.d/20.toml", "vm.a.tags = 'late'\nchain.out.rule = {verdict = 'drop'}");
    folder.write("policy.d/10.toml", "chain.out.rule = {from = 'tag:late', verdict = 'reject'}");
    folder.write("policy.d/10.toml.bak", "not read");
    folder.write("policy.d/.#10.toml", "not read");
    const auto result = load(main);
    EXPECT_EQ(result.files.size(), 3U);
    EXPECT_EQ(output(valid(result), "a", "203.0.113.1"), "reject out#1");
    EXPECT_EQ(output(valid(result), "b", "203.0.113.1"), "drop out#2");

    const auto second = folder.write("policy.d/30.toml", "chain.out.hook = 'forward'");
    EXPECT_EQ(errors_of(load(main)),
              second + R"(:1:11: hook of chain "out" is already set at )" + main + ":1:14");
}

TEST(Files, OneThatCannotBeReadFailsTheWhole) {
    const ScratchFolder folder;
    const auto main = folder.path("policy.toml");
    EXPECT_EQ(errors_of(load(main)), main + ": cannot read it: No such file or directory");

    folder.write("policy.toml", "version = 1");
    folder.write("policy.d/a.toml", "");
    const auto pipe = folder.path("policy.d/b.toml");
    ASSERT_EQ(mkfifo(pipe.c_str(), 0600), 0);
    EXPECT_EQ(errors_of(load(main)), pipe + ": not a regular file");
}

TEST(Files, TheInstalledPolicyAssignsAddressesAndAllowsNothing) {
    const auto policy = valid(load(CIRCUIT_SOURCE_DIR "/policy/policy.toml"));
    EXPECT_EQ(policy.assign_addresses("a", {}).value().size(), 2U);
    EXPECT_EQ(forward(policy, "a", "b"), "reject forward#policy");
    EXPECT_EQ(output(policy, "a", "203.0.113.1"), "reject output#policy");
    EXPECT_TRUE(policy.shares().empty());
}

TEST(Files, EveryPolicyInTheManualLoadsWithoutAWarning) {
    const std::string fence = "```toml\n";
    int blocks = 0;
    for (const char* page : {"/docs/policy.md", "/docs/admin.md"}) {
        const auto manual = testing::read_file(std::string(CIRCUIT_SOURCE_DIR) + page);
        ASSERT_FALSE(manual.empty()) << page;
        for (auto at = manual.find(fence); at != std::string::npos; at = manual.find(fence, at)) {
            at += fence.size();
            const auto text = manual.substr(at, manual.find("```", at) - at);
            const auto result = parse_text(text);
            EXPECT_EQ(errors_of(result) + lines(result.warnings), "") << page << "\n" << text;
            ++blocks;
        }
    }
    EXPECT_GT(blocks, 0);
}

TEST(Files, EveryExampleLoadsWithoutAWarning) {
    int examples = 0;
    for (const auto& entry :
         std::filesystem::directory_iterator(CIRCUIT_SOURCE_DIR "/policy/examples")) {
        const auto result = load(entry.path());
        EXPECT_EQ(errors_of(result) + lines(result.warnings), "");
        ++examples;
    }
    EXPECT_GT(examples, 0);
}

}  // namespace
}  // namespace circuit::policy
