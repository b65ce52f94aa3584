// SPDX-License-Identifier: GPL-2.0-or-later
// "policy explain": from a question as an administrator types it to the reasons for its answer.
#pragma once

#include <functional>
#include <map>
#include <optional>
#include <string>
#include <vector>

#include <tl/expected.hpp>

#include "circuit/policy/policy.hpp"

namespace circuit::policy {

struct Question {
    std::string from;  // "NAME", "vm:NAME" or an address
    std::string to;    // the same, "host", or a DNS name; may be empty on the bind hook
    Protocol protocol = Protocol::tcp;
    std::uint16_t port = 0;
    std::optional<Hook> hook = {};  // follows from the two ends, except for bind
};

// What a running operator knows. For a policy in a file, the time is enough.
struct World {
    Time now;
    Environment environment = {};
    std::map<std::string, std::vector<Address>> running_vms = {};
    // As Moment::names.
    std::function<std::vector<std::string>(std::string_view vm, const Address&)> names_told = {};
    // Takes the place of `environment` for a flow from a VM, whose uplink may be another machine.
    std::function<Environment(std::string_view vm)> environment_of = {};
    bool is_live = false;  // so a VM that is not among `running_vms` is down
};

struct ExplainedStep {
    std::string rule;      // its label
    std::string location;  // "file:line"
    std::string text;
    unsigned depth = 0;  // how many jumps led here
    bool matched = false;
    std::string result;  // its action, or why it did not match
};

// All its text is printable.
struct Explanation {
    Decision decision;
    std::string location;  // of the rule that decided, if one did
    std::string obstacle;  // why the flow would fail now, although it is accepted
    Hook hook = Hook::output;
    std::string from;  // with the address and the tags that were used
    std::string to;
    Protocol protocol = Protocol::tcp;
    std::uint16_t port = 0;
    std::vector<ExplainedStep> steps;  // at most 200; those that matched come first in that count
    std::size_t omitted_steps = 0;
    std::vector<std::string> notes;
};

// Uses no rate limit up. The error is a message for the user.
[[nodiscard]] tl::expected<Explanation, std::string> explain(const Policy& policy,
                                                             const Question& question,
                                                             const World& world);

// The one form in which the operator sends it and circuit-admin prints it. A template, so that
// this library needs no JSON header: `Json` is one of nlohmann's types.
template <typename Json>
[[nodiscard]] Json explanation_json(const Explanation& explanation) {
    const Decision& decision = explanation.decision;
    auto steps = Json::array();
    for (const auto& step : explanation.steps) {
        steps.push_back({{"rule", step.rule},
                         {"location", step.location},
                         {"text", step.text},
                         {"depth", step.depth},
                         {"matched", step.matched},
                         {"result", step.result}});
    }
    const auto or_null = [](const std::string& text) { return text.empty() ? Json() : Json(text); };
    return {{"verdict", std::string(to_string(decision.verdict))},
            {"rule", decision.rule},
            {"location", or_null(explanation.location)},
            {"obstacle", or_null(explanation.obstacle)},
            {"hook", std::string(to_string(explanation.hook))},
            {"from", explanation.from},
            {"to", explanation.to},
            {"proto", std::string(to_string(explanation.protocol))},
            {"port", explanation.port},
            {"log", decision.log},
            {"expires", or_null(decision.expires ? to_string(*decision.expires) : "")},
            {"congestion", or_null(decision.congestion)},
            {"transport", std::string(to_string(decision.transport))},
            {"steps", std::move(steps)},
            {"omitted_steps", explanation.omitted_steps},
            {"notes", explanation.notes}};
}

}  // namespace circuit::policy
