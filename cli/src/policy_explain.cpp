// SPDX-License-Identifier: GPL-2.0-or-later
// "policy explain": its output, and the form of it that needs no operator.
#include <fmt/core.h>

#include "policy_offline.hpp"
#include "table.hpp"
#include "terminal.hpp"

namespace circuit::cli {
namespace {

std::string text_at(const Json& object, const char* key) {
    const Json& value = object.at(key);
    return value.is_null() ? "" : value.get<std::string>();
}

std::string format_facts(const Json& explanation, const Painter& paint) {
    std::vector<Row> rows;
    const auto add = [&rows](const char* title, const std::string& value) {
        if (!value.empty())
            rows.push_back({{fmt::format("  {}:", title), Style::heading}, {value}});
    };
    if (explanation.contains("obstacle")) add("fails now", text_at(explanation, "obstacle"));
    add("hook", text_at(explanation, "hook"));
    add("from", text_at(explanation, "from"));
    add("to", text_at(explanation, "to"));
    add("port", fmt::format("{}/{}", explanation.at("port").get<unsigned>(),
                            text_at(explanation, "proto")));
    add("congestion", text_at(explanation, "congestion"));
    if (const auto transport = text_at(explanation, "transport"); transport != "tcp") {
        add("transport", transport);
    }
    add("until", text_at(explanation, "expires"));
    if (explanation.at("log").get<bool>()) add("log", "yes");
    return format_table(rows, paint);
}

std::string format_steps(const Json& explanation, const Painter& paint) {
    if (explanation.at("steps").empty()) return {};
    std::vector<Row> rows(1);
    for (const char* title : {"RULE", "RESULT", "WHERE", "TEXT"}) {
        rows.front().push_back({title, Style::heading});
    }
    for (const Json& step : explanation.at("steps")) {
        const std::string indent(std::size_t{2} * step.at("depth").get<std::uint8_t>(), ' ');
        const auto style = step.at("matched").get<bool>() ? Style::heading : Style::plain;
        rows.push_back({{indent + text_at(step, "rule"), style},
                        {text_at(step, "result"), style},
                        {text_at(step, "location")},
                        {text_at(step, "text")}});
    }
    auto text = '\n' + format_table(rows, paint);
    if (const auto omitted = explanation.at("omitted_steps").get<std::size_t>(); omitted > 0) {
        text += fmt::format("({} more not shown)\n", omitted);
    }
    return text;
}

}  // namespace

void print_explanation(const Json& explanation, const Options& options) {
    if (options.json) {
        print(stdout, format_json(explanation));
        return;
    }
    const Painter paint(stdout);
    const auto verdict = text_at(explanation, "verdict");
    auto text =
        fmt::format("{} by {}", paint(verdict, verdict == "accept" ? Style::good : Style::bad),
                    paint(text_at(explanation, "rule")));
    if (const auto location = text_at(explanation, "location"); !location.empty()) {
        text += fmt::format(" ({})", paint(location));
    }
    text += '\n' + format_facts(explanation, paint) + format_steps(explanation, paint);
    if (!explanation.at("notes").empty()) text += '\n';
    for (const Json& note : explanation.at("notes")) text += paint(note.get<std::string>()) + '\n';
    print(stdout, text);
}

Exit explain_policy_file(const std::string& file, const policy::Question& question,
                         const Options& options) {
    const auto loaded = load_or_complain(file);
    if (!loaded) return Exit::failed;
    const auto now = std::chrono::floor<std::chrono::seconds>(std::chrono::system_clock::now());
    const auto explanation = policy::explain(*loaded, question, {now});
    if (!explanation) {
        complain(explanation.error(),
                 R"(Run "circuit-admin policy explain --help" for the usage.)");
        return Exit::usage;
    }
    print_explanation(policy::explanation_json<Json>(*explanation), options);
    return Exit::done;
}

}  // namespace circuit::cli
