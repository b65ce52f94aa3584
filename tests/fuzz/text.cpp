// SPDX-License-Identifier: GPL-2.0-or-later
// Every reader of text but the policy's. The input's first line names one, and its parts follow.
#include "text.hpp"

#include <sstream>

#include "board.hpp"
#include "checkup.hpp"
#include "circuit/policy/load.hpp"
#include "common/host.hpp"
#include "firewall.hpp"
#include "grant_limits.hpp"
#include "qubes.hpp"
#include "views.hpp"

namespace circuit::fuzz::text_target {
namespace {

using cli::Value;

void check_lines(const std::string& text) {
    std::istringstream lines(text);
    for (std::string line; std::getline(lines, line);) check_printable(line);
}

void admin_request(fuzz_input* input) {
    const std::string request = take_part(input);
    Board board(input);
    while (input->left != 0) board.take_turn();
    const std::string reply = board.ask(request);
    FUZZ_CHECK(reply.find('\n') == reply.size() - 1);
    const Value envelope = Value::parse(reply);
    FUZZ_CHECK(envelope.contains("result") != envelope.contains("error"));
}

void state_file(fuzz_input* input) {
    const std::string state = take_part(input);
    Board board(input);
    board.restart(state);
    while (input->left != 0) board.take_turn();
}

void resolv_conf(fuzz_input* input) {
    std::istringstream text(take_part(input));
    for (const Address& server : parse_resolvers(text)) FUZZ_CHECK(!server.is_loopback());
}

// The only way to fail is Malformed, which circuit-admin turns into a message.
template <typename Reader>
void try_reader(const Reader& reader) {
    try {
        reader();
    } catch (const cli::Malformed&) {
    }
}

void admin_result(fuzz_input* input) {
    const std::string text = take_part(input);
    const cli::Painter paint(stderr);
    cli::Options options;
    options.filter = {"a", "tcp", 80, policy::Prefix(address("192.0.2.0"), 24), "direct", "r", {}};
    const auto show = [](const std::string& screen) {
        if (!cli::can_redraw(stderr)) check_lines(screen);
    };
    try_reader([&] {
        const Value result = Value::parse(text);
        check_lines(result.to_indented());
        try_reader([&] { show(format_status(result, paint)); });
        try_reader([&] { show(format_policy(result, paint)); });
        try_reader([&] { show(format_vms(result.items(), options, paint)); });
        try_reader([&] { show(format_circuits(result.items(), options, paint)); });
        try_reader([&] { show(format_ports(result.items(), options, paint)); });
        for (const auto check :
             {cli::check_operator, cli::check_policy_state, cli::check_proxy, cli::check_shares}) {
            try_reader([&] { check(result); });
        }
        for (const Value& entry : result.items()) {
            for (const auto keeps : {&cli::Filter::keeps_circuit, &cli::Filter::keeps_event,
                                     &cli::Filter::keeps_share}) {
                try_reader([&] { (options.filter.*keeps)(entry); });
            }
        }
    });
}

void nft_ruleset(fuzz_input* input) {
    static const Value shares = Value::parse(R"([
        {"addresses": [], "protos": ["tcp"], "ports": [{"first": 20, "last": 8443}]},
        {"addresses": ["192.0.2.1"], "protos": ["udp"], "ports": [{"first": 53, "last": 53}]}])");
    try {
        const cli::Firewall firewall(Value::parse(take_part(input)));
        for (const Value& share : shares.items()) static_cast<void>(firewall.obstacle_to(share));
    } catch (const std::exception&) {
        // As in check_firewall(), which then says that it cannot understand nft.
    }
}

void xl_output(fuzz_input* input) {
    const std::string info = take_part(input);
    static_cast<void>(cli::parse_grant_limits(info, take_part(input)));
}

// Whatever the importer writes must load.
void qubes_rules(fuzz_input* input) {
    const std::string vm = take_part(input);
    const auto imported =
        cli::import_qubes(vm, take_part(input), std::nullopt, {"output", {address("10.0.0.1")}});
    if (!imported) return;
    const auto loaded = policy::parse({{"policy.toml", "version = 1\nchain.output.hook = 'output'"},
                                       {"qube.toml", imported->toml}});
    FUZZ_CHECK(loaded.policy);
}

void run(fuzz_input* input) {
    static const std::map<std::string, void (*)(fuzz_input*)> readers = {
        {"request", admin_request}, {"resolv", resolv_conf}, {"result", admin_result},
        {"nft", nft_ruleset},       {"xl", xl_output},       {"qubes", qubes_rules},
        {"state", state_file},
    };
    const auto reader = readers.find(take_until(input, "\n"));
    if (reader != readers.end()) reader->second(input);
}

}  // namespace
}  // namespace circuit::fuzz::text_target

void fuzz_text(fuzz_input* input) { circuit::fuzz::text_target::run(input); }
