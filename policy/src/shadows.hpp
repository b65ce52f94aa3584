// SPDX-License-Identifier: GPL-2.0-or-later
// Finds rules that earlier rules of their chain leave nothing to.
#pragma once

#include <cstddef>
#include <cstdint>
#include <optional>

#include "model.hpp"

namespace circuit::policy {

struct Shadow {
    RuleIndex by = 0;             // the first that was found
    bool by_several = false;      // it takes others as well
    bool except_guarded = false;  // the host and link-local addresses get past them
};

// It never reports a rule that can match. It may miss one, above all once its budget is spent.
class ShadowFinder {
  public:
    explicit ShadowFinder(const Model& model) : model_(model) {}

    // `on_output`: the output hook leads to the chain.
    [[nodiscard]] std::optional<Shadow> find(std::uint32_t chain, RuleIndex rule, bool on_output);

  private:
    using Member = std::optional<Atom>;  // absent: anything

    template <typename Predicate>
    bool all_members(const Atoms& selector, const Predicate& predicate) const;
    bool is_covered(Member from, Member to);
    std::optional<std::uint16_t> covered_until(const Atoms& from, const Atoms& to, Member to_member,
                                               Protocol protocol, std::uint16_t port);
    [[nodiscard]] bool names(const Rule& rule, Member to) const;
    [[nodiscard]] bool needs_naming(Member to) const;

    const Model& model_;
    std::size_t work_ = 0;
    std::uint32_t chain_ = 0;
    RuleIndex rule_ = 0;
    bool on_output_ = false;
    std::optional<Shadow> shadow_;
};

}  // namespace circuit::policy
