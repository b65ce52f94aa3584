// SPDX-License-Identifier: GPL-2.0-or-later
#include "document.hpp"

#include <algorithm>
#include <array>
#include <sstream>

#include <toml++/toml.h>

#include "words.hpp"

namespace circuit::policy {
namespace {

Position position_of(const toml::source_region& region, std::uint32_t file) {
    return {file, region.begin.line, region.begin.column};
}

Node convert(const toml::node& source, std::uint32_t file) {
    Node node;
    node.position = position_of(source.source(), file);
    if (const auto* table = source.as_table()) {
        for (const auto& [key, value] : *table) {
            Node& child = node.children.emplace_back(convert(value, file));
            child.key = key.str();
            child.key_position = position_of(key.source(), file);
        }
        std::sort(node.children.begin(), node.children.end(),
                  [](const Node& a, const Node& b) { return a.key_position < b.key_position; });
    } else if (const auto* array = source.as_array()) {
        node.kind = Node::Kind::list;
        node.children.reserve(array->size());
        for (const auto& element : *array) node.children.push_back(convert(element, file));
    } else if (const auto* string = source.as_string()) {
        node.kind = Node::Kind::string;
        node.text = string->get();
    } else if (const auto* integer = source.as_integer()) {
        node.kind = Node::Kind::integer;
        node.text = std::to_string(integer->get());
    } else if (source.is_floating_point()) {
        node.kind = Node::Kind::fraction;
    } else if (const auto* boolean = source.as_boolean()) {
        node.kind = Node::Kind::boolean;
        node.text = boolean->get() ? "true" : "false";
    } else {
        node.kind = Node::Kind::time;
        std::ostringstream text;
        if (const auto* moment = source.as_date_time()) text << moment->get();
        if (const auto* date = source.as_date()) text << date->get();
        if (const auto* time = source.as_time()) text << time->get();
        node.text = text.str();
    }
    return node;
}

std::string_view line_of(std::string_view text, std::uint32_t line) {
    for (; line > 1; --line) text.remove_prefix(std::min(text.find('\n'), text.size() - 1) + 1);
    return text.substr(0, text.find('\n'));
}

// toml++ describes the commonest slips in terms of what it was trying to read, such as "true"
// for an unquoted tcp.
std::string_view hint_for(std::string_view line) {
    line = line.substr(0, line.find('#'));
    if (trim(line).starts_with("```")) return "; remove the lines of Markdown's code fence";
    for (const std::string_view curly : {"\u201c", "\u201d", "\u2018", "\u2019"}) {
        if (line.find(curly) != std::string_view::npos) return "; use straight quotation marks";
    }
    const auto equals = line.find('=');
    if (equals == std::string_view::npos) {
        const bool bare_pattern = line.find_first_of("*?") != std::string_view::npos &&
                                  line.find_first_of("\"'") == std::string_view::npos;
        return bare_pattern ? R"(; a pattern needs quotation marks, as in [vm."web*"])" : "";
    }
    const auto value = trim(line.substr(equals + 1));
    const auto key = fold(line.substr(0, equals));
    if (key == "expires") return "; write a time as 2031-05-04T18:00:00Z";
    if (key == "log" || key == "start_on_demand") return "; write true or false, in lower case";
    const bool bare_text = value.find_first_of("\"'") == std::string_view::npos &&
                           value.find_first_not_of("0123456789[], ") != std::string_view::npos;
    return bare_text ? "; words, addresses and ranges need quotation marks" : "";
}

}  // namespace

std::string_view describe(Node::Kind kind) {
    constexpr std::array<std::string_view, 7> names{
        "a table", "a list", "a string", "a number", "a fraction", "a boolean", "a date or time"};
    return names[static_cast<std::size_t>(kind)];
}

std::optional<Node> parse_document(std::string_view text, std::uint32_t file, Report& report) {
    try {
        return convert(toml::parse(text), file);
    } catch (const toml::parse_error& error) {
        const auto position = position_of(error.source(), file);
        std::string message(error.description());
        message += hint_for(line_of(text, position.line));
        report.error(position, message);
        return std::nullopt;
    }
}

std::optional<Time> parse_time(std::string_view text) {
    // Nothing else may reach the parser, which check_shape() does not guard here.
    if (text.find_first_not_of("0123456789-+:. TZtz") != std::string_view::npos)
        return std::nullopt;
    try {
        const auto moment = toml::parse("t = " + std::string(text))["t"].value<toml::date_time>();
        if (!moment || !moment->offset) return std::nullopt;
        namespace chrono = std::chrono;
        const chrono::sys_days day = chrono::year(moment->date.year) /
                                     chrono::month(moment->date.month) /
                                     chrono::day(moment->date.day);
        return day + chrono::hours(moment->time.hour) +
               chrono::minutes(moment->time.minute - moment->offset->minutes) +
               chrono::seconds(moment->time.second);
    } catch (const toml::parse_error&) {
        return std::nullopt;
    }
}

}  // namespace circuit::policy
