// SPDX-License-Identifier: GPL-2.0-or-later
// The policy commands that read a file and need no operator.
#pragma once

#include <optional>
#include <string>

#include "circuit/policy/explain.hpp"
#include "circuit/policy/load.hpp"
#include "commands.hpp"
#include "json.hpp"
#include "qubes.hpp"

namespace circuit::cli {

[[nodiscard]] Exit check_policy(const std::string& file, const Options& options);

// Loads `file` as "policy check" does. If it is not valid, prints the errors.
[[nodiscard]] std::optional<policy::Policy> load_or_complain(const std::string& file);

// "policy explain --file". Any verdict is Exit::done.
[[nodiscard]] Exit explain_policy_file(const std::string& file, const policy::Question& question,
                                       const Options& options);

struct QubesSources {
    std::optional<std::string> listing;  // in place of qvm-firewall; "-" is standard input
    std::optional<std::string> netvm;    // in place of qvm-prefs
    std::string policy = policy::default_policy_file;
};

// "policy import-qubes".
[[nodiscard]] Exit import_qubes_rules(const std::vector<std::string>& vms,
                                      const QubesSources& sources, const QubesSettings& settings);

// Prints what policy::explanation_json() made, here or in the operator, as text or as JSON.
// Throws Json::exception if it has another shape.
void print_explanation(const Json& explanation, const Options& options);

}  // namespace circuit::cli
