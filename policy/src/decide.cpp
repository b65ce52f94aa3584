// SPDX-License-Identifier: GPL-2.0-or-later
// From a flow to a verdict.
#include <algorithm>

#include "circuit/policy/policy.hpp"
#include "model.hpp"
#include "pattern.hpp"

namespace circuit::policy {
namespace {

// The proxy connects from the host, so these would be within a guest's reach if a broad rule
// could open them.
enum class Guard : std::uint8_t { none, host, link_local };

// One end of a flow, with all that a selector can ask about it.
struct End {
    Endpoint endpoint;
    std::vector<const VmTable*> tables;
    Guard guard = Guard::none;
};

template <typename Range, typename Predicate>
bool any(const Range& range, Predicate predicate) {
    return std::any_of(range.begin(), range.end(), predicate);
}

Guard guard_of(const Flow& flow, const Environment& environment) {
    if (flow.hook == Hook::forward && !flow.to.vm.empty()) return Guard::none;
    const Address& address = flow.to.address;
    if (address.is_loopback() || address.is_unspecified() ||
        any(environment.host_addresses, [&](const Address& own) { return own == address; })) {
        return Guard::host;
    }
    return address.is_link_local() ? Guard::link_local : Guard::none;
}

bool selects(const Selector& selector, const End& end) {
    const auto has_address = [&](const Prefix& prefix) {
        return prefix.contains(end.endpoint.address);
    };
    const auto has_name = [&](const std::string& pattern) {
        return !end.endpoint.vm.empty() && pattern_matches(pattern, end.endpoint.vm);
    };
    const auto has_tag = [&](const std::string& tag) {
        return any(end.tables, [&](const VmTable* table) { return table->tags.contains(tag); });
    };
    return (selector.host && end.guard == Guard::host) || any(selector.prefixes, has_address) ||
           any(selector.vm_patterns, has_name) || any(selector.tags, has_tag);
}

// Whether `selector` singles out the guarded `end`, and does not merely cover it.
bool names(const Selector& selector, const End& end) {
    const Address& address = end.endpoint.address;
    if (end.guard == Guard::host) {
        return selector.host || any(selector.prefixes, [&](const Prefix& prefix) {
                   return prefix == Prefix(address);
               });
    }
    const Prefix all_link_local(address, address.is_v4() ? 16 : 10);
    return any(selector.prefixes, [&](const Prefix& prefix) {
        return prefix.contains(address) && all_link_local.contains(prefix);
    });
}

bool applies(const Rule& rule, const Flow& flow, const End& from, const End& to) {
    const auto has_protocol = [&](Protocol protocol) { return protocol == flow.protocol; };
    const auto has_port = [&](const PortRange& range) {
        return flow.port >= range.first && flow.port <= range.last;
    };
    if (!rule.protocols.empty() && !any(rule.protocols, has_protocol)) return false;
    if (!rule.ports.empty() && !any(rule.ports, has_port)) return false;
    if (rule.from && !selects(*rule.from, from)) return false;
    if (to.guard != Guard::none && rule.verdict == Verdict::accept) {
        return rule.to && names(*rule.to, to);
    }
    return !rule.to || selects(*rule.to, to);
}

}  // namespace

std::string_view to_string(Hook hook) { return hook == Hook::forward ? "forward" : "output"; }

std::string_view to_string(Protocol protocol) { return protocol == Protocol::tcp ? "tcp" : "udp"; }

std::string_view to_string(Verdict verdict) {
    if (verdict == Verdict::accept) return "accept";
    return verdict == Verdict::reject ? "reject" : "drop";
}

Decision Policy::decide(const Flow& flow, const Environment& environment) const {
    if (model_->deny_all) return {Verdict::reject, "builtin:no-policy"};
    if (flow.to.address.is_multicast() || flow.to.address.is_broadcast()) {
        return {Verdict::reject, "builtin:multicast"};
    }
    const End from{flow.from, model_->tables_for(flow.from.vm), Guard::none};
    const End to{flow.to, model_->tables_for(flow.to.vm), guard_of(flow, environment)};
    if (flow.hook == Hook::output && to.guard == Guard::none && is_vm_address(flow.to.address)) {
        return {Verdict::reject, "builtin:vm-range"};
    }

    Decision fallback{flow.hook == Hook::forward ? Verdict::reject : Verdict::accept,
                      "builtin:no-chain"};
    if (const auto hooked = model_->hooks.find(flow.hook); hooked != model_->hooks.end()) {
        const Chain& chain = model_->chains[hooked->second];
        for (const Rule& rule : chain.rules) {
            if (applies(rule, flow, from, to)) return {rule.verdict, rule.label};
        }
        fallback = {chain.policy.value_or(fallback.verdict), chain.name + "#policy"};
    }
    if (fallback.verdict == Verdict::accept && to.guard != Guard::none) {
        return {Verdict::reject, to.guard == Guard::host ? "builtin:host" : "builtin:link-local"};
    }
    return fallback;
}

}  // namespace circuit::policy
