// SPDX-License-Identifier: GPL-2.0-or-later
#include "shadows.hpp"

#include <algorithm>

#include "limits.hpp"

namespace circuit::policy {

template <typename Predicate>
bool ShadowFinder::all_members(const Atoms& selector, const Predicate& predicate) const {
    if (selector.empty()) return predicate(std::nullopt);
    return std::all_of(selector.begin(), selector.end(), [&](Atom atom) {
        const auto& entry = model_.catalog[atom];
        if (entry.elements.empty()) return predicate(atom);
        return std::all_of(entry.elements.begin(), entry.elements.end(), predicate);
    });
}

std::optional<Shadow> ShadowFinder::find(std::uint32_t chain, RuleIndex rule, bool on_output) {
    chain_ = chain;
    rule_ = rule;
    on_output_ = on_output;
    shadow_.reset();
    const bool covered = all_members(model_.rules[rule].from, [&](Member from) {
        return all_members(model_.rules[rule].to, [&](Member to) { return is_covered(from, to); });
    });
    return covered ? shadow_ : std::nullopt;
}

bool ShadowFinder::is_covered(Member from, Member to) {
    if (work_ > limits::shadow_work) return false;
    const Atoms from_atoms = from ? model_.catalog.covering(*from) : Atoms();
    const Atoms to_atoms = to ? model_.catalog.covering(*to) : Atoms();
    const Rule& rule = model_.rules[rule_];
    const auto ranges = rule.ports.empty() ? std::span(&all_ports, 1) : std::span(rule.ports);
    for (const auto protocol : {Protocol::tcp, Protocol::udp}) {
        if (!rule.protocols.has(protocol)) continue;
        for (const PortRange& range : ranges) {
            for (unsigned port = range.first; port <= range.last;) {
                const auto last = covered_until(from_atoms, to_atoms, to, protocol, port);
                if (!last) return false;
                port = *last + 1U;
            }
        }
    }
    return true;
}

std::optional<std::uint16_t> ShadowFinder::covered_until(const Atoms& from, const Atoms& to,
                                                         Member to_member, Protocol protocol,
                                                         std::uint16_t port) {
    if (work_ > limits::shadow_work) return std::nullopt;
    const Rule& later = model_.rules[rule_];
    const auto candidates = model_.sieves[chain_].candidates(from, to, port);
    work_ += candidates.size() + from.size() + to.size();
    for (const RuleIndex index : candidates) {
        if (index >= rule_) break;
        const Rule& rule = model_.rules[index];
        const bool always_ends_chain = rule.action != Action::jump &&
                                       !model_.rule_infos[index].limit &&
                                       (!rule.expires || later.expired(*rule.expires));
        const auto range = rule.range_of(port);
        if (!always_ends_chain || !range || !rule.protocols.has(protocol) ||
            !selects(rule.from, from) || !selects(rule.to, to)) {
            continue;
        }
        const bool passes_guarded =
            on_output_ && rule.action == Action::accept && !names(rule, to_member);
        if (passes_guarded && needs_naming(to_member)) continue;

        Shadow shadow = shadow_.value_or(Shadow{index});
        shadow.by_several |= shadow.by != index;
        shadow.except_guarded |= passes_guarded && later.action != Action::accept;
        shadow_ = shadow;
        return range->last;
    }
    return std::nullopt;
}

bool ShadowFinder::names(const Rule& rule, Member to) const {
    if (!to) return false;
    const auto& entry = model_.catalog[*to];
    const bool is_address = entry.kind == Catalog::Kind::prefix && entry.prefix.host_bits() == 0;
    if (!is_address && !needs_naming(to)) return false;
    Atoms itself{*to};
    model_.catalog.complete(itself);
    return intersects(rule.to, itself);
}

// Whether the later rule may be there for a destination that a broad accept does not open.
bool ShadowFinder::needs_naming(Member to) const {
    if (!to) return false;
    const auto& entry = model_.catalog[*to];
    if (entry.kind != Catalog::Kind::prefix) return entry.kind == Catalog::Kind::host;
    const Address& address = entry.prefix.address();
    if (address.is_link_local() || address.is_loopback()) return true;
    // Any single address could be the host's. To refuse one that is closed anyway is rarely meant.
    const Action action = model_.rules[rule_].action;
    return entry.prefix.host_bits() == 0 && (action == Action::accept || action == Action::jump);
}

}  // namespace circuit::policy
