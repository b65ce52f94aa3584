// SPDX-License-Identifier: GPL-2.0-or-later
// The `from` and `to` of a rule.
#pragma once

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
    std::optional<Hook> hook;
    bool accepts = false;
};

class SelectorReader {
  public:
    // `model` has all its VMs, and outlives this.
    SelectorReader(Reader& reader, const Model& model);

    [[nodiscard]] Selector read(const Node& node, const SelectorUse& use);

  private:
    void read_item(const Node& item, const SelectorUse& use, Selector& selector);
    void read_vm(std::string_view name, const Position& position, Selector& selector);
    void read_tag(std::string_view name, const Position& position, Selector& selector);
    void read_prefix(const Node& item, const SelectorUse& use, Selector& selector);
    [[nodiscard]] std::string explain_unknown(std::string_view text) const;

    Reader& reader_;
    const Model& model_;
    Words vm_names_;
    Words tags_;  // sorted
    std::set<std::string> undeclared_vms_;
};

}  // namespace circuit::policy
