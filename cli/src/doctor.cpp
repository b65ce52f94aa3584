// SPDX-License-Identifier: GPL-2.0-or-later
// "doctor": runs the checks, and reports them.
#include <algorithm>
#include <array>
#include <iterator>

#include "checkup.hpp"
#include "request.hpp"
#include "table.hpp"

namespace circuit::cli {
namespace {

struct Check {
    const char* name;
    Findings findings;
};

// Both by Severity.
constexpr std::array severity_names{"skipped", "warning", "fault"};
constexpr std::array severity_styles{Style::plain, Style::warning, Style::bad};

std::vector<Check> run_checks(const Options& options) {
    const auto failed = [](const Failure& failure) {
        return Finding{Severity::fault, failure.cause, failure.advice};
    };
    const auto status = ask(options, "status");
    if (!status) return {{"operator", {failed(status.error())}}};
    std::vector<Check> checks{{"operator", check_operator(*status)},
                              {"policy", check_policy_state(*status)},
                              {"proxy", check_proxy(*status)}};

    // An operator of another release may lack one of these; what is known so far still helps.
    const auto listings = ask_each(options, {"vms", "circuits", "ports"});
    if (!listings) {
        checks.front().findings.push_back(failed(listings.error()));
        return checks;
    }
    const Value& vms = listings->at(0);
    const Value& shares = listings->at(2);
    checks.push_back({"guests", check_guests(*status, vms)});
    checks.push_back({"grants", check_grants(vms, listings->at(1), options.timeout)});
    checks.push_back({"shares", check_shares(shares)});
    std::ranges::move(check_families(shares, vms), std::back_inserter(checks.back().findings));
    checks.push_back({"firewall", check_firewall(shares, options.timeout)});
    return checks;
}

std::string as_text(const std::vector<Check>& checks) {
    std::vector<Row> rows;
    for (const Check& check : checks) {
        if (check.findings.empty()) rows.push_back({{"ok", Style::good}, {check.name}});
        for (const Finding& finding : check.findings) {
            const auto index = static_cast<std::size_t>(finding.severity);
            rows.push_back(
                {{severity_names[index], severity_styles[index]}, {check.name}, {finding.problem}});
            rows.push_back({{}, {}, {finding.advice}});
        }
    }
    return format_table(rows, Painter(stdout));
}

std::string as_json(const std::vector<Check>& checks) {
    std::vector<Value> entries;
    for (const Check& check : checks) {
        for (const Finding& finding : check.findings) {
            const std::string severity = severity_names[static_cast<std::size_t>(finding.severity)];
            entries.push_back(Value::object({{"check", std::string(check.name)},
                                             {"severity", severity},
                                             {"problem", finding.problem},
                                             {"advice", finding.advice}}));
        }
    }
    return Value::array(entries).to_indented();
}

}  // namespace

Exit run_doctor(const Options& options) {
    const auto checks = run_checks(options);
    print(stdout, options.json ? as_json(checks) : as_text(checks));
    const auto has_fault = [](const Check& check) {
        return std::ranges::count(check.findings, Severity::fault, &Finding::severity) > 0;
    };
    return std::ranges::any_of(checks, has_fault) ? Exit::failed : Exit::done;
}

}  // namespace circuit::cli
