// SPDX-License-Identifier: GPL-2.0-or-later
// The `from` and `to` of a rule, and the sets that they use.
#pragma once

#include <map>
#include <optional>
#include <set>
#include <string_view>

#include "model.hpp"
#include "reader.hpp"

namespace circuit::policy {

// Where a selector stands, which decides what it can ever match.
struct SelectorUse {
    enum class Side : bool { from, to };
    Side side = Side::from;
    Flags<Hook> hooks;  // that lead to its chain
    bool accepts = false;
};

class SelectorReader {
  public:
    // `model` has all its VMs, and outlives this.
    SelectorReader(Reader& reader, Model& model);

    // The [set.*] tables of one file. All of them come before the first read().
    void read_sets(const Node& section);
    // In the order written.
    [[nodiscard]] Atoms read(const Node& node, const SelectorUse& use);
    // Any one thing that a selector can list.
    [[nodiscard]] std::optional<Atom> read_member(const Node& item);

  private:
    struct Set {
        Atom atom = 0;
        std::size_t place = 0;  // in Model::sets
    };

    std::optional<Atom> read_vm(std::string_view name, const Position& position);
    std::optional<Atom> read_tag(std::string_view name, const Position& position);
    std::optional<Atom> read_set_name(std::string_view name, const Position& position);
    std::optional<Atom> read_dns_name(std::string_view text, const Position& position);
    void check_use(Atom atom, const Position& position, const SelectorUse& use);
    [[nodiscard]] std::string explain_unknown(std::string_view text) const;

    Reader& reader_;
    Model& model_;
    Words vm_names_;  // sorted
    Words tags_;      // sorted
    std::set<std::string> undeclared_vms_;
    std::map<std::string, Set> sets_;
    std::map<Atom, Flags<Catalog::Kind>> kinds_in_set_;
};

}  // namespace circuit::policy
