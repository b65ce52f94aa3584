// SPDX-License-Identifier: GPL-2.0-or-later
#include "read_selector.hpp"

#include <algorithm>

#include <fmt/core.h>

#include "circuit/policy/text.hpp"
#include "dns_name.hpp"
#include "limits.hpp"
#include "pattern.hpp"

namespace circuit::policy {
namespace {

using Kind = Catalog::Kind;

const Vocabulary set_keys{"key", {"elements"}};

// What can stand at that end of a flow.
Flags<Kind> possible_kinds(const SelectorUse& use) {
    Flags<Kind> kinds{Kind::prefix};
    const bool is_source = use.side == SelectorUse::Side::from;
    if (use.hooks.meets(is_source ? Flags{Hook::forward, Hook::output, Hook::bind}
                                  : Flags{Hook::forward, Hook::input})) {
        kinds.add({Kind::vm, Kind::tag});
    }
    if (!is_source && use.hooks.meets({Hook::output, Hook::bind})) kinds.add(Kind::host);
    if (!is_source && use.hooks.has(Hook::output)) kinds.add(Kind::name);
    return kinds;
}

std::string_view why_impossible(Kind kind, const SelectorUse& use) {
    if (kind == Kind::set) return "none of its elements can stand at this end";
    if (kind == Kind::host) return "it is a destination of the output hook";
    if (kind == Kind::name) return "a DNS name is a destination of the output hook";
    if (use.side == SelectorUse::Side::from) return "on the input hook the source is outside";
    return use.hooks.has(Hook::output) ? "traffic to a VM takes the forward hook"
                                       : R"(on the bind hook the VM is in "from")";
}

}  // namespace

SelectorReader::SelectorReader(Reader& reader, Model& model)
    : reader_(reader), model_(model), vm_names_(model.vm_names()) {
    std::set<std::string_view> tags;
    for (const auto& table : model.vms) tags.insert(table.tags.begin(), table.tags.end());
    tags_.assign(tags.begin(), tags.end());
}

void SelectorReader::read_sets(const Node& section) {
    Report& report = reader_.report();
    for (const Node& node : reader_.entries(section)) {
        const auto name = reader_.identifier(node.key, node.key_position, "set name");
        if (!name) continue;
        const auto [entry, is_new] =
            sets_.emplace(*name, Set{model_.catalog.add_set(*name), model_.sets.size()});
        if (is_new) model_.sets.push_back({*name, 0});
        if (sets_.size() > limits::sets) {
            report.error(node.key_position, fmt::format("more than {} sets", limits::sets));
            return;
        }
        const Node* elements = reader_.fields(node, set_keys).find("elements");
        if (elements == nullptr) continue;
        const Set set = entry->second;
        auto& kinds = kinds_in_set_[set.atom];
        for (const Node& item : reader_.items(*elements, MayBeEmpty::yes)) {
            if (trim(item.text).starts_with('@')) {
                report.error(item.position, "a set cannot hold a set; list both in the rule");
            } else if (const auto element = read_member(item)) {
                model_.catalog.put_in_set(set.atom, *element);
                kinds.add(model_.catalog[*element].kind);
            }
        }
        model_.sets[set.place].size = model_.catalog[set.atom].elements.size();
    }
}

Atoms SelectorReader::read(const Node& node, const SelectorUse& use) {
    Atoms atoms;
    for (const Node& item : reader_.items(node, MayBeEmpty::no)) {
        const auto atom = read_member(item);
        if (!atom) continue;
        atoms.push_back(*atom);
        // A chain that no hook leads to has a warning of its own.
        if (!use.hooks.empty()) check_use(*atom, item.position, use);
    }
    return atoms;
}

std::optional<Atom> SelectorReader::read_member(const Node& item) {
    const auto text = reader_.text(item);
    if (!text) return std::nullopt;
    if (is_negated(*text)) {
        reader_.report().error(item.position, fmt::format("{}: {}", quote(*text), no_negation));
        return std::nullopt;
    }
    const auto colon = text->find(':');
    const auto kind = colon == std::string_view::npos ? "" : fold(text->substr(0, colon));
    if (kind == "vm") return read_vm(text->substr(colon + 1), item.position);
    if (kind == "tag") return read_tag(text->substr(colon + 1), item.position);
    if (text->starts_with('@')) return read_set_name(text->substr(1), item.position);
    if (looks_like_address(*text)) {
        const auto prefix = reader_.prefix(item);
        return prefix ? std::optional(model_.catalog.add_prefix(*prefix)) : std::nullopt;
    }
    if (fold(*text) == "host") return Catalog::host;
    if (text->find('.') != std::string_view::npos && !nearest(kind, {"vm", "tag"}) &&
        !std::binary_search(vm_names_.begin(), vm_names_.end(), *text)) {
        return read_dns_name(*text, item.position);
    }
    reader_.report().error(item.position, explain_unknown(*text));
    return std::nullopt;
}

std::optional<Atom> SelectorReader::read_vm(std::string_view name, const Position& position) {
    const auto pattern = reader_.vm_pattern(name, position);
    if (!pattern) return std::nullopt;
    const Atom atom = model_.catalog.add_vm(*pattern);

    if (is_negated(*pattern) && model_.table_of(atom) == nullptr) {
        reader_.report().warning(
            position, fmt::format("{} is taken as a VM's name; {}", quote(*pattern), no_negation));
        return atom;
    }
    // A VM needs no table, so an unknown name is suspect only when it resembles a known one.
    if (has_wildcard(*pattern) || undeclared_vms_.size() >= limits::diagnostics ||
        model_.table_of(atom) != nullptr || !undeclared_vms_.insert(*pattern).second) {
        return atom;
    }
    if (const auto close = nearest(*pattern, vm_names_)) {
        reader_.report().warning(position, fmt::format("VM {} has no [vm] table; did you mean {}?",
                                                       quote(*pattern), quote(*close)));
    }
    return atom;
}

std::optional<Atom> SelectorReader::read_tag(std::string_view name, const Position& position) {
    const auto tag = reader_.identifier(name, position, "tag");
    if (!tag) return std::nullopt;
    if (std::binary_search(tags_.begin(), tags_.end(), *tag)) return model_.catalog.add_tag(*tag);
    reader_.report().error(
        position, fmt::format("unknown tag {}; {}", quote(*tag),
                              suggest_or(*tag, tags_, "add it to the tags of a [vm] table")));
    return std::nullopt;
}

std::optional<Atom> SelectorReader::read_set_name(std::string_view name, const Position& position) {
    const auto folded = reader_.identifier(name, position, "set name");
    if (!folded) return std::nullopt;
    if (const auto set = sets_.find(*folded); set != sets_.end()) return set->second.atom;
    Words names;
    for (const auto& set : sets_) names.emplace_back(set.first);
    reader_.report().error(position,
                           fmt::format("unknown set {}; {}", quote(*folded),
                                       suggest_or(*folded, names, "define it in a [set] table")));
    return std::nullopt;
}

std::optional<Atom> SelectorReader::read_dns_name(std::string_view text, const Position& position) {
    const auto name = parse_dns_name(text);
    if (name) return model_.catalog.add_name(*name);
    reader_.report().error(position, name.error());
    return std::nullopt;
}

void SelectorReader::check_use(Atom atom, const Position& position, const SelectorUse& use) {
    Report& report = reader_.report();
    const auto& entry = model_.catalog[atom];
    const auto kinds = entry.kind == Kind::set ? kinds_in_set_[atom] : Flags{entry.kind};
    if (!kinds.meets(possible_kinds(use))) {
        report.warning(
            position, fmt::format("{} never matches here: {}", quote(model_.catalog.describe(atom)),
                                  kinds.empty() ? "it is empty" : why_impossible(entry.kind, use)));
    }
    if (entry.kind != Kind::prefix || use.side != SelectorUse::Side::to || !use.accepts) return;
    const Address& first = entry.prefix.address();
    if (first.is_multicast() || first.is_broadcast()) {
        report.warning(position, "multicast and broadcast are always rejected");
    } else if (first.is_loopback() && entry.prefix.host_bits() > 0) {
        report.warning(position, R"(a prefix does not open the host; write "host" or one address)");
    }
}

std::string SelectorReader::explain_unknown(std::string_view text) const {
    std::string meant;
    if (const auto colon = text.find(':'); colon != std::string_view::npos) {
        if (const auto kind = nearest(text.substr(0, colon), {"vm", "tag"})) {
            meant = fmt::format("{}{}", *kind, text.substr(colon));
        }
    } else if (std::binary_search(vm_names_.begin(), vm_names_.end(), text)) {
        meant = fmt::format("vm:{}", text);
    } else if (std::binary_search(tags_.begin(), tags_.end(), fold(text))) {
        meant = fmt::format("tag:{}", text);
    } else if (sets_.contains(fold(text))) {
        meant = fmt::format("@{}", text);
    } else if (nearest(text, {"host", "localhost", "dom0"})) {
        meant = "host";
    }
    return fmt::format("unknown source or destination {}; {}", quote(text),
                       meant.empty() ? R"(expected "vm:NAME", "tag:NAME", "@SET", "host", )"
                                       "an address, a prefix or a DNS name with a dot"
                                     : fmt::format("did you mean {}?", quote(meant)));
}

}  // namespace circuit::policy
