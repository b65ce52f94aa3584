// SPDX-License-Identifier: GPL-2.0-or-later
// Takes typed values out of a document. Whatever does not fit is reported and left out, so that
// reading can go on to the next mistake.
#pragma once

#include <map>
#include <optional>
#include <span>
#include <string>
#include <string_view>

#include "circuit/policy/address.hpp"
#include "document.hpp"
#include "report.hpp"
#include "words.hpp"

namespace circuit::policy {

// The words that are valid in one place.
struct Vocabulary {
    std::string_view noun;  // what such a word is called
    Words known;
};

// The entries of one table, by their folded key.
class Fields {
  public:
    [[nodiscard]] const Node* find(std::string_view key) const;
    // For a key that must be there: no use in saying so if it was just reported as misspelt.
    [[nodiscard]] bool has_refused_key() const { return has_refused_key_; }

  private:
    friend class Reader;
    std::map<std::string_view, const Node*> nodes_;
    bool has_refused_key_ = false;
};

enum class MayBeEmpty : bool { no, yes };

class Reader {
  public:
    explicit Reader(Report& report) : report_(report) {}

    [[nodiscard]] Report& report() { return report_; }

    // The entries of a table whose keys the administrator chooses.
    [[nodiscard]] std::span<const Node> entries(const Node& node);
    // The entries of a table whose keys the language fixes.
    [[nodiscard]] Fields fields(const Node& node, const Vocabulary& keys);
    // The elements of a list, or the single value that stands for a list of one.
    [[nodiscard]] std::span<const Node> items(const Node& node, MayBeEmpty may_be_empty);
    // items(), of which there may be no more than `limit`.
    [[nodiscard]] std::span<const Node> at_most(std::size_t limit, const Node& node,
                                                MayBeEmpty may_be_empty);

    // A string or an integer, trimmed.
    [[nodiscard]] std::optional<std::string_view> text(const Node& node);
    // An index into `words.known`.
    [[nodiscard]] std::optional<std::size_t> keyword(const Node& node, const Vocabulary& words);
    // keyword(), for a part of a value.
    [[nodiscard]] std::optional<std::size_t> look_up(std::string_view word,
                                                     const Position& position,
                                                     const Vocabulary& words);
    [[nodiscard]] std::optional<bool> boolean(const Node& node);
    [[nodiscard]] std::optional<Time> time(const Node& node);
    [[nodiscard]] std::optional<Address> address(const Node& node);
    [[nodiscard]] std::optional<Prefix> prefix(const Node& node);

    // Whether `name` is fit to be a name at all, and holds none of the `forbidden` characters.
    [[nodiscard]] bool check_name(std::string_view name, const Position& position,
                                  std::string_view noun, std::string_view forbidden = {});
    // The name of a tag or chain, folded.
    [[nodiscard]] std::optional<std::string> identifier(std::string_view name,
                                                        const Position& position,
                                                        std::string_view noun);
    // A VM's name or a pattern, trimmed. Xen tells "Web" from "web", so case is kept.
    [[nodiscard]] std::optional<std::string> vm_pattern(std::string_view pattern,
                                                        const Position& position);

    // Whether this is the first time, in any file, that `setting` is given a value.
    [[nodiscard]] bool set_once(const std::string& setting, const Node& node);

  private:
    Report& report_;
    std::map<std::string, Position> settings_;
};

}  // namespace circuit::policy
