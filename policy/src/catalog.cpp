// SPDX-License-Identifier: GPL-2.0-or-later
#include "catalog.hpp"

#include <algorithm>

#include "pattern.hpp"
#include "words.hpp"

namespace circuit::policy {
namespace {

void insert_sorted(std::vector<std::uint32_t>& numbers, std::uint32_t number) {
    const auto place = std::lower_bound(numbers.begin(), numbers.end(), number);
    if (place == numbers.end() || *place != number) numbers.insert(place, number);
}

}  // namespace

void sort_unique(std::vector<std::uint32_t>& numbers) {
    std::sort(numbers.begin(), numbers.end());
    numbers.erase(std::unique(numbers.begin(), numbers.end()), numbers.end());
}

bool intersects(const Atoms& many, const Atoms& few) {
    return std::any_of(few.begin(), few.end(), [&](Atom atom) {
        return std::binary_search(many.begin(), many.end(), atom);
    });
}

Atom Catalog::add_text(TextMap<Atom>& known, Kind kind, std::string_view text) {
    const auto [entry, is_new] = known.emplace(text, entries_.size());
    if (is_new) entries_.push_back({.kind = kind, .text = std::string(text)});
    return entry->second;
}

Atom Catalog::add_vm(std::string_view pattern) {
    const auto known = entries_.size();
    const Atom atom = add_text(vms_, Kind::vm, pattern);
    if (atom == known && has_wildcard(pattern)) {
        const auto stem = pattern.substr(0, pattern.find_first_of("*?"));
        patterns_by_stem_[std::string(stem)].push_back(atom);
        insert_sorted(stem_lengths_, stem.size());
    }
    return atom;
}

Atom Catalog::add_tag(std::string_view tag) { return add_text(tags_, Kind::tag, tag); }

Atom Catalog::add_set(std::string_view name) { return add_text(sets_, Kind::set, name); }

Atom Catalog::add_name(std::string_view name) {
    return add_text(names_, Kind::name, name.substr(name.starts_with('*') ? 1 : 0));
}

Atom Catalog::add_prefix(const Prefix& prefix) {
    const auto [entry, is_new] = prefixes_.emplace(prefix, entries_.size());
    if (is_new) {
        entries_.push_back({.kind = Kind::prefix, .prefix = prefix});
        insert_sorted(prefix.is_v4() ? v4_lengths_ : v6_lengths_, prefix.length());
    }
    return entry->second;
}

void Catalog::give_tag(Atom vm, Atom tag) { insert_sorted(entries_[vm].implied, tag); }

void Catalog::put_in_set(Atom set, Atom element) {
    Atoms& sets = entries_[element].implied;
    const auto before = sets.size();
    insert_sorted(sets, set);
    if (sets.size() > before) entries_[set].elements.push_back(element);
}

std::string Catalog::describe(Atom atom) const {
    const Entry& entry = entries_[atom];
    switch (entry.kind) {
        case Kind::vm:
            return "vm:" + entry.text;
        case Kind::tag:
            return "tag:" + entry.text;
        case Kind::set:
            return "@" + entry.text;
        case Kind::name:
            return entry.text.starts_with('.') ? "*" + entry.text : entry.text;
        case Kind::prefix:
            return entry.prefix.host_bits() == 0 ? entry.prefix.address().to_string()
                                                 : entry.prefix.to_string();
        case Kind::host:
            break;
    }
    return "host";
}

void Catalog::find_vm(std::string_view name, Atoms& found) const {
    if (name.empty()) return;
    if (const auto exact = vms_.find(name); exact != vms_.end()) found.push_back(exact->second);
    for (const auto length : stem_lengths_) {
        if (length > name.size()) break;
        const auto patterns = patterns_by_stem_.find(name.substr(0, length));
        if (patterns == patterns_by_stem_.end()) continue;
        for (const Atom atom : patterns->second) {
            if (pattern_matches(entries_[atom].text, name)) found.push_back(atom);
        }
    }
}

void Catalog::find_prefixes_around(const Prefix& prefix, Atoms& found) const {
    for (const auto length : prefix.is_v4() ? v4_lengths_ : v6_lengths_) {
        if (length > prefix.length()) break;
        const auto entry = prefixes_.find(Prefix(prefix.address(), length));
        if (entry != prefixes_.end()) found.push_back(entry->second);
    }
}

void Catalog::find_name(std::string_view name, Atoms& found) const {
    // A dot that is escaped lies inside a label, and would pass for the start of another zone.
    if (names_.empty() || name.find('\\') != std::string_view::npos) return;
    if (name.ends_with('.')) name.remove_suffix(1);
    const auto lowered = lower_case(name);
    for (std::size_t at = 0; at != std::string::npos; at = lowered.find('.', at + 1)) {
        const auto entry = names_.find(std::string_view(lowered).substr(at));
        if (entry != names_.end()) found.push_back(entry->second);
    }
}

void Catalog::complete(Atoms& found) const {
    for (std::size_t i = 0; i < found.size(); ++i) {
        const Atoms& implied = entries_[found[i]].implied;
        found.insert(found.end(), implied.begin(), implied.end());
    }
    sort_unique(found);
}

Atoms Catalog::covering(Atom atom) const {
    const Entry& entry = entries_[atom];
    Atoms found;
    if (entry.kind == Kind::prefix) find_prefixes_around(entry.prefix, found);
    if (entry.kind == Kind::name) find_name(entry.text, found);
    if (entry.kind == Kind::vm) find_vm(entry.text, found);
    if (entry.kind == Kind::tag) find_vm("*", found);
    if (entry.kind == Kind::tag || entry.text.find('*') != std::string::npos) {
        // A star was looked up as if it were one character, which `?` would then stand for.
        std::erase_if(found, [this](Atom other) {
            return entries_[other].text.find('?') != std::string::npos;
        });
    }
    found.push_back(atom);
    complete(found);
    return found;
}

}  // namespace circuit::policy
