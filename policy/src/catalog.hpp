// SPDX-License-Identifier: GPL-2.0-or-later
// Everything that a `from` or `to` can name, numbered. An end of a flow is looked up once, and
// from then on a rule is matched by comparing numbers, however large its sets are.
#pragma once

#include <cstdint>
#include <functional>
#include <string>
#include <string_view>
#include <unordered_map>
#include <vector>

#include "circuit/policy/address.hpp"

namespace circuit::policy {

using Atom = std::uint32_t;
using Atoms = std::vector<Atom>;

void sort_unique(std::vector<std::uint32_t>& numbers);
// `many` is sorted.
[[nodiscard]] bool intersects(const Atoms& many, const Atoms& few);

class Catalog {
  public:
    enum class Kind : std::uint8_t { host, vm, tag, prefix, name, set };

    struct Entry {
        Kind kind = Kind::host;
        Prefix prefix{Address()};
        std::string text = {};  // of the kinds that are no prefix
        Atoms implied = {};     // the tags of a VM, and the sets that hold this
        Atoms elements = {};    // of a set
    };

    static constexpr Atom host = 0;

    // Each returns the same atom when asked again. Atoms count up in the order of first asking.
    Atom add_vm(std::string_view pattern);
    Atom add_tag(std::string_view tag);
    Atom add_prefix(const Prefix& prefix);
    Atom add_name(std::string_view name);  // "a.example" or "*.example", in lower case
    Atom add_set(std::string_view name);
    void give_tag(Atom vm, Atom tag);
    void put_in_set(Atom set, Atom element);

    [[nodiscard]] const Entry& operator[](Atom atom) const { return entries_[atom]; }
    // As a policy would spell it.
    [[nodiscard]] std::string describe(Atom atom) const;
    [[nodiscard]] bool has_names() const { return !names_.empty(); }

    // These append what matches, in no order; finish with complete().
    void find_vm(std::string_view name, Atoms& found) const;
    void find_prefixes_around(const Prefix& prefix, Atoms& found) const;
    void find_name(std::string_view name, Atoms& found) const;
    // Adds the tags and sets that follow from `found`, and sorts it.
    void complete(Atoms& found) const;

    // Atoms that match whatever `atom` matches, complete.
    [[nodiscard]] Atoms covering(Atom atom) const;

  private:
    struct TextHash {
        using is_transparent = void;
        std::size_t operator()(std::string_view text) const {
            return std::hash<std::string_view>()(text);
        }
    };
    template <typename Value>
    using TextMap = std::unordered_map<std::string, Value, TextHash, std::equal_to<>>;

    Atom add_text(TextMap<Atom>& known, Kind kind, std::string_view text);

    std::vector<Entry> entries_{1};
    TextMap<Atom> vms_;
    TextMap<Atom> tags_;
    TextMap<Atom> names_;  // a wildcard is kept without its star
    TextMap<Atom> sets_;
    std::unordered_map<Prefix, Atom> prefixes_;
    // A look-up tries each length in use, so its cost does not grow with the number of entries.
    std::vector<std::uint32_t> v4_lengths_;
    std::vector<std::uint32_t> v6_lengths_;
    TextMap<Atoms> patterns_by_stem_;  // by the text before the first wildcard
    std::vector<std::uint32_t> stem_lengths_;
};

}  // namespace circuit::policy
