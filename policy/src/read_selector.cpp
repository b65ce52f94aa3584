// SPDX-License-Identifier: GPL-2.0-or-later
#include "read_selector.hpp"

#include <algorithm>

#include <fmt/core.h>

#include "circuit/policy/text.hpp"
#include "limits.hpp"
#include "pattern.hpp"

namespace circuit::policy {
namespace {

// Whether `text` was meant as an address, well formed or not.
bool looks_numeric(std::string_view text) {
    const auto address = fold(text.substr(0, text.find_first_of("/%")));
    const bool has_colon = address.find(':') != std::string::npos;
    return !address.empty() &&
           address.find_first_not_of(has_colon ? "0123456789abcdef:.[] " : "0123456789.*-, ") ==
               std::string::npos &&
           address != "*";
}

}  // namespace

SelectorReader::SelectorReader(Reader& reader, const Model& model)
    : reader_(reader), model_(model) {
    std::set<std::string_view> tags;
    for (const auto& [name, table] : model.named_vms) {
        vm_names_.emplace_back(name);
        tags.insert(table.tags.begin(), table.tags.end());
    }
    for (const auto& table : model.vm_patterns) tags.insert(table.tags.begin(), table.tags.end());
    tags_.assign(tags.begin(), tags.end());
}

Selector SelectorReader::read(const Node& node, const SelectorUse& use) {
    Selector selector;
    for (const Node& item : reader_.items(node, MayBeEmpty::no)) read_item(item, use, selector);
    return selector;
}

void SelectorReader::read_item(const Node& item, const SelectorUse& use, Selector& selector) {
    const auto text = reader_.text(item);
    if (!text) return;
    Report& report = reader_.report();
    const bool is_outside = use.side == SelectorUse::Side::to && use.hook == Hook::output;
    const auto colon = text->find(':');
    const auto kind = colon == std::string_view::npos ? "" : fold(text->substr(0, colon));

    if (kind == "vm" || kind == "tag") {
        if (kind == "vm") {
            read_vm(text->substr(colon + 1), item.position, selector);
        } else {
            read_tag(text->substr(colon + 1), item.position, selector);
        }
        if (is_outside) {
            report.warning(
                item.position,
                fmt::format("{} never matches here: traffic to a VM takes the forward hook",
                            quote(*text)));
        }
    } else if (fold(*text) == "host") {
        selector.host = true;
        if (use.hook && !is_outside) {
            report.warning(item.position,
                           R"("host" never matches here: it is a destination of the output hook)");
        }
    } else if (looks_numeric(*text)) {
        read_prefix(item, use, selector);
    } else {
        report.error(item.position, explain_unknown(*text));
    }
}

void SelectorReader::read_vm(std::string_view name, const Position& position, Selector& selector) {
    const auto pattern = reader_.vm_pattern(name, position);
    if (!pattern) return;
    selector.vm_patterns.push_back(*pattern);

    // A VM needs no table, so an unknown name is suspect only when it resembles a known one.
    if (has_wildcard(*pattern) || model_.named_vms.contains(*pattern)) return;
    if (undeclared_vms_.size() >= limits::diagnostics || !undeclared_vms_.insert(*pattern).second) {
        return;
    }
    if (const auto close = nearest(*pattern, vm_names_)) {
        reader_.report().warning(position, fmt::format("VM {} has no [vm] table; did you mean {}?",
                                                       quote(*pattern), quote(*close)));
    }
}

void SelectorReader::read_tag(std::string_view name, const Position& position, Selector& selector) {
    const auto tag = reader_.identifier(name, position, "tag");
    if (!tag) return;
    if (std::binary_search(tags_.begin(), tags_.end(), *tag)) {
        selector.tags.insert(*tag);
        return;
    }
    const auto close = nearest(*tag, tags_);
    reader_.report().error(position,
                           fmt::format("unknown tag {}; {}", quote(*tag),
                                       close ? fmt::format("did you mean {}?", quote(*close))
                                             : "add it to the tags of a [vm] table"));
}

void SelectorReader::read_prefix(const Node& item, const SelectorUse& use, Selector& selector) {
    const auto prefix = reader_.prefix(item);
    if (!prefix) return;
    selector.prefixes.push_back(*prefix);

    if (use.side != SelectorUse::Side::to || !use.accepts) return;
    const Address& first = prefix->address();
    if (first.is_multicast() || first.is_broadcast()) {
        reader_.report().warning(item.position, "multicast and broadcast are always rejected");
    } else if (first.is_loopback() && prefix->host_bits() > 0) {
        reader_.report().warning(item.position,
                                 R"(a prefix does not open the host; write "host" or one address)");
    }
}

std::string SelectorReader::explain_unknown(std::string_view text) const {
    if (text.starts_with('@')) return fmt::format("set {} is not supported yet", quote(text));

    std::string meant;
    if (const auto colon = text.find(':'); colon != std::string_view::npos) {
        if (const auto kind = nearest(text.substr(0, colon), {"vm", "tag"})) {
            meant = fmt::format("{}{}", *kind, text.substr(colon));
        }
    } else if (model_.named_vms.contains(text)) {
        meant = fmt::format("vm:{}", text);
    } else if (text.find('.') != std::string_view::npos) {
        return fmt::format("DNS name {} is not supported yet; use an address or prefix",
                           quote(text));
    } else if (std::binary_search(tags_.begin(), tags_.end(), fold(text))) {
        meant = fmt::format("tag:{}", text);
    } else if (nearest(text, {"host", "localhost", "dom0"})) {
        meant = "host";
    }
    return fmt::format("unknown source or destination {}; {}", quote(text),
                       meant.empty()
                           ? R"(expected "vm:NAME", "tag:NAME", "host", an address or a prefix)"
                           : fmt::format("did you mean {}?", quote(meant)));
}

}  // namespace circuit::policy
