// SPDX-License-Identifier: GPL-2.0-or-later
// Short ways to write policies and flows in tests.
#pragma once

#include <stdexcept>
#include <string>

#include "circuit/policy/load.hpp"

namespace circuit::policy {

inline Address ip(std::string_view text) { return Address::parse(text).value(); }

inline std::string lines(const std::vector<Diagnostic>& diagnostics) {
    std::string text;
    for (const auto& diagnostic : diagnostics) {
        text += (text.empty() ? "" : "\n") + diagnostic.to_string();
    }
    return text;
}

inline std::string errors_of(const LoadResult& result) {
    return result.policy ? "" : lines(result.policy.error());
}

inline LoadResult parse_text(const std::string& text) { return parse({{"p.toml", text}}); }

inline Policy valid(const LoadResult& result) {
    if (!result.policy) throw std::runtime_error(errors_of(result));
    return *result.policy;
}

inline Policy valid(const std::string& text) { return valid(parse_text(text)); }

// The verdict and its label, on a host that has 192.0.2.1 and 2001:db8::1.
inline std::string outcome(const Policy& policy, const Flow& flow) {
    const auto decision = policy.decide(flow, {{ip("192.0.2.1"), ip("2001:db8::1")}}, {Time()});
    return std::string(to_string(decision.verdict)) + " " + decision.rule;
}

inline std::string output(const Policy& policy, std::string_view vm, std::string_view address,
                          std::uint16_t port = 443, Protocol protocol = Protocol::tcp) {
    return outcome(policy, {Hook::output, protocol, {vm, ip("10.9.0.1")}, {"", ip(address)}, port});
}

inline std::string forward(const Policy& policy, std::string_view from, std::string_view to,
                           std::uint16_t port = 443) {
    return outcome(
        policy, {Hook::forward, Protocol::tcp, {from, ip("10.9.0.1")}, {to, ip("10.9.0.2")}, port});
}

}  // namespace circuit::policy
