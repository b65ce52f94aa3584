// SPDX-License-Identifier: GPL-2.0-or-later
#include "reader.hpp"

#include <algorithm>

#include <fmt/core.h>

#include "circuit/policy/text.hpp"
#include "limits.hpp"

namespace circuit::policy {

const Node* Fields::find(std::string_view key) const {
    const auto found = nodes_.find(key);
    return found == nodes_.end() ? nullptr : found->second;
}

std::span<const Node> Reader::entries(const Node& node) {
    if (node.kind == Node::Kind::table) return node.children;
    report_.error(node.position, fmt::format("expected a table, found {}", describe(node.kind)));
    return {};
}

Fields Reader::fields(const Node& node, const Vocabulary& keys) {
    Fields fields;
    fields.has_refused_key_ = node.kind != Node::Kind::table;
    for (const Node& entry : entries(node)) {
        const auto index = look_up(entry.key, entry.key_position, keys);
        if (!index) {
            fields.has_refused_key_ = true;
            continue;
        }
        const auto [first, is_new] = fields.nodes_.emplace(keys.known[*index], &entry);
        if (!is_new) {
            report_.error(entry.key_position,
                          fmt::format("{} repeats {} at {}; spell them alike", quote(entry.key),
                                      quote(first->second->key),
                                      report_.describe(first->second->key_position)));
        }
    }
    return fields;
}

std::span<const Node> Reader::items(const Node& node, MayBeEmpty may_be_empty) {
    if (node.kind != Node::Kind::list) return {&node, 1};
    if (node.children.empty() && may_be_empty == MayBeEmpty::no) {
        report_.error(
            node.position,
            fmt::format("{} is an empty list; give it a value or leave it out", quote(node.key)));
    }
    return node.children;
}

std::span<const Node> Reader::at_most(std::size_t limit, const Node& node,
                                      MayBeEmpty may_be_empty) {
    const auto all = items(node, may_be_empty);
    if (all.size() <= limit) return all;
    report_.error(all[limit].position,
                  fmt::format("{} takes at most {} values", quote(node.key), limit));
    return all.first(limit);
}

std::optional<std::string_view> Reader::text(const Node& node) {
    // Every value passes through here, so this ends the search for suggestions in a hopeless file.
    if (report_.errors_full()) return std::nullopt;
    if (node.kind == Node::Kind::string || node.kind == Node::Kind::integer) return trim(node.text);
    report_.error(node.position, fmt::format("expected a string or a whole number, found {}",
                                             describe(node.kind)));
    return std::nullopt;
}

std::optional<std::size_t> Reader::keyword(const Node& node, const Vocabulary& words) {
    const auto word = text(node);
    return word ? look_up(*word, node.position, words) : std::nullopt;
}

std::optional<bool> Reader::boolean(const Node& node) {
    const auto word = fold(node.text);
    if (word == "true" || word == "false") return word == "true";
    report_.error(node.position,
                  fmt::format("expected true or false, found {}",
                              word.empty() ? std::string(describe(node.kind)) : quote(node.text)));
    return std::nullopt;
}

std::optional<Time> Reader::time(const Node& node) {
    if (report_.errors_full()) return std::nullopt;
    const std::string written(trim(node.text));
    if (const auto parsed = parse_time(written)) return parsed;
    // The host's time zone is not guessed: a policy means the same on every machine.
    for (const char* missing : {"Z", ":00Z", "T00:00:00Z"}) {
        if (const auto meant = parse_time(written + missing)) {
            report_.error(
                node.position,
                fmt::format(
                    "{} needs a time of day with seconds, and a time zone; did you mean {}?",
                    quote(written), to_string(*meant)));
            return std::nullopt;
        }
    }
    report_.error(node.position,
                  fmt::format("expected a time such as 2031-05-04T18:00:00Z, found {}",
                              written.empty() ? std::string(describe(node.kind)) : quote(written)));
    return std::nullopt;
}

std::optional<Address> Reader::address(const Node& node) {
    const auto written = text(node);
    if (!written) return std::nullopt;
    if (const auto parsed = Address::parse(*written)) return parsed;
    const bool has_length = Address::parse(written->substr(0, written->find('/'))).has_value();
    report_.error(node.position, fmt::format("{} is not an IP address{}", quote(*written),
                                             has_length ? "; leave out the prefix length" : ""));
    return std::nullopt;
}

std::optional<Prefix> Reader::prefix(const Node& node) {
    const auto written = text(node);
    if (!written) return std::nullopt;
    std::string tidy(*written);
    if (const auto slash = written->find('/'); slash != std::string_view::npos) {
        tidy =
            fmt::format("{}/{}", trim(written->substr(0, slash)), trim(written->substr(slash + 1)));
    }
    const auto parsed = Prefix::parse(tidy);
    if (parsed) return *parsed;
    report_.error(node.position, parsed.error());
    return std::nullopt;
}

bool Reader::check_name(std::string_view name, const Position& position, std::string_view noun,
                        std::string_view forbidden) {
    std::string fault;
    if (name.empty()) {
        fault = "is empty";
    } else if (name.size() > limits::name_bytes) {
        fault = fmt::format("is longer than {} bytes", limits::name_bytes);
    } else if (printable(name) != name) {
        fault = "holds a control or invisible character";
    } else if (const auto at = name.find_first_of(forbidden); at != std::string_view::npos) {
        fault = fmt::format("may not hold {}", quote(name.substr(at, 1)));
        if (name[at] == ',') fault += R"(; write a list as ["a", "b"])";
    } else {
        return true;
    }
    report_.error(position, fmt::format("{} {} {}", noun, quote(name), fault));
    return false;
}

std::optional<std::string> Reader::identifier(std::string_view name, const Position& position,
                                              std::string_view noun) {
    if (!check_name(trim(name), position, noun, " ,:#@*?")) return std::nullopt;
    return fold(name);
}

std::optional<std::string> Reader::vm_pattern(std::string_view pattern, const Position& position) {
    // Taken literally, a list or a shell's brackets would match nothing and disable a reject rule.
    if (!check_name(trim(pattern), position, "VM name", ",[]{}")) return std::nullopt;
    return std::string(trim(pattern));
}

bool Reader::set_once(const std::string& setting, const Node& node) {
    const auto [first, is_new] = settings_.emplace(setting, node.key_position);
    if (!is_new) {
        report_.error(node.key_position, fmt::format("{} is already set at {}", setting,
                                                     report_.describe(first->second)));
    }
    return is_new;
}

std::optional<std::size_t> Reader::look_up(std::string_view word, const Position& position,
                                           const Vocabulary& words) {
    const auto folded = fold(word);
    const auto known = std::find(words.known.begin(), words.known.end(), folded);
    if (known != words.known.end()) return known - words.known.begin();
    if (report_.errors_full()) return std::nullopt;

    report_.error(position, fmt::format("unknown {} {}; {}", words.noun, quote(word),
                                        suggest(word, words.known)));
    return std::nullopt;
}

}  // namespace circuit::policy
