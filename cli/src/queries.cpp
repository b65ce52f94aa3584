// SPDX-License-Identifier: GPL-2.0-or-later
// The commands that are one request and one reply. Each makes its whole output before it prints,
// so a bad reply leaves no half of a table.
#include <fmt/core.h>

#include "cells.hpp"
#include "policy_offline.hpp"
#include "request.hpp"
#include "units.hpp"
#include "views.hpp"

namespace circuit::cli {
namespace {

template <typename Format>
Exit show(const Result<Value>& result, const Options& options, Format format) {
    if (!result) return give_up(result.error());
    print(stdout, options.json ? result->to_indented() : format(*result, Painter(stdout)));
    return Exit::done;
}

template <typename Format>
Exit list(const char* command, const Options& options, bool (Filter::*keeps)(const Value&) const,
          Format format) {
    const auto result = ask(options, command);
    if (!result) return give_up(result.error());
    auto entries = result->items();
    std::erase_if(entries, [&](const Value& entry) { return !(options.filter.*keeps)(entry); });
    print(stdout, options.json ? Value::array(entries).to_indented()
                               : format(entries, options, Painter(stdout)));
    return Exit::done;
}

void print_reload(const Value& outcome) {
    const Painter paint_error(stderr);
    for (const Value& error : outcome["errors"].items()) {
        print(stderr, paint_error(diagnostic(error), Style::bad) + '\n');
    }
    for (const Value& warning : outcome["warnings"].items()) {
        print(stderr, paint_error(diagnostic(warning, "warning: "), Style::warning) + '\n');
    }
    if (!outcome["loaded"].flag()) {
        complain("the policy was not loaded, and nothing has changed",
                 "Correct it, and reload again.");
        return;
    }
    print(stdout, fmt::format("{}: {} in {}, {} reset\n", Painter(stdout)("loaded", Style::good),
                              format_count(outcome["rules"].number(), "rule"),
                              format_count(outcome["files"].items().size(), "file"),
                              format_count(outcome["reset"].number(), "circuit")));
}

}  // namespace

Exit show_status(const Options& options) {
    return show(ask(options, "status"), options, format_status);
}

Exit show_policy(const Options& options) {
    return show(ask(options, "policy-show"), options, format_policy);
}

Exit list_vms(const Options& options) {
    return list("vms", options, &Filter::keeps_vm, format_vms);
}

Exit list_circuits(const Options& options) {
    return list("circuits", options, &Filter::keeps_circuit, format_circuits);
}

Exit list_ports(const Options& options) {
    return list("ports", options, &Filter::keeps_share, format_ports);
}

Exit kill_circuits(std::optional<std::uint64_t> id, const Options& options) {
    const auto target =
        id ? Value::Field{"id", *id} : Value::Field{"vm", options.filter.vm.value_or("")};
    return show(ask(options, "kill", {target}), options, [](const Value& outcome, const Painter&) {
        return format_count(outcome["killed"].number(), "circuit") + " reset\n";
    });
}

Exit explain_running_policy(const policy::Question& question, const Options& options) {
    std::vector<Value::Field> arguments{{"from", question.from},
                                        {"to", question.to},
                                        {"proto", std::string(to_string(question.protocol))},
                                        {"port", std::uint64_t{question.port}}};
    if (question.hook) arguments.emplace_back("hook", std::string(to_string(*question.hook)));
    const auto explanation = ask(options, "policy-explain", arguments);
    if (!explanation) return give_up(explanation.error());
    try {
        print_explanation(explanation->json(), options);
    } catch (const Json::exception& error) {
        throw Malformed(error.what());
    }
    return Exit::done;
}

Exit reload_policy(const Options& options) {
    const auto outcome = ask(options, "policy-reload");
    if (!outcome) return give_up(outcome.error());
    const bool loaded = (*outcome)["loaded"].flag();
    if (options.json) {
        print(stdout, outcome->to_indented());
    } else {
        print_reload(*outcome);
    }
    return loaded ? Exit::done : Exit::failed;
}

}  // namespace circuit::cli
