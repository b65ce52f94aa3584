// SPDX-License-Identifier: GPL-2.0-or-later
#include "dns_name.hpp"

#include <algorithm>

#include <fmt/core.h>

#include "circuit/policy/text.hpp"
#include "words.hpp"

namespace circuit::policy {
namespace {

constexpr std::size_t longest_name = 253;
constexpr std::size_t longest_label = 63;

std::string_view fault_in(std::string_view name) {
    if (name.starts_with("*.")) name.remove_prefix(2);
    if (name.size() > longest_name) return "it is longer than 253 characters";
    if (name.find_first_of("/:") != std::string_view::npos) {
        return R"(write the name alone, and a port in "dport")";
    }
    if (name.find('*') != std::string_view::npos) return R"(a star may only start it, as "*.")";
    if (std::any_of(name.begin(), name.end(), [](char byte) { return (byte & 0x80) != 0; })) {
        return R"(write an international name in its "xn--" form)";
    }
    if (name.find_first_not_of("abcdefghijklmnopqrstuvwxyz0123456789-_.") !=
        std::string_view::npos) {
        return "it may hold only letters, digits, hyphens, underscores and dots";
    }
    for (std::size_t start = 0;;) {
        const auto dot = name.find('.', start);
        const auto label = name.substr(start, dot - start);
        if (label.empty() || label.size() > longest_label) {
            return "each of its parts must have from 1 to 63 characters";
        }
        if (dot == std::string_view::npos) {
            // No top-level domain starts with a digit, so this is an address with a slip in it.
            return label.front() >= '0' && label.front() <= '9' ? "nor is it an IP address" : "";
        }
        start = dot + 1;
    }
}

}  // namespace

bool looks_like_address(std::string_view text) {
    const auto address = fold(text.substr(0, text.find_first_of("/%")));
    const bool has_colon = address.find(':') != std::string::npos;
    return !address.empty() &&
           address.find_first_not_of(has_colon ? "0123456789abcdef:.[] " : "0123456789.*-, ") ==
               std::string::npos &&
           address != "*";
}

tl::expected<std::string, std::string> parse_dns_name(std::string_view text) {
    auto name = fold(text);
    if (name.ends_with('.')) name.pop_back();
    const auto fault = fault_in(name);
    if (fault.empty()) return name;
    return tl::make_unexpected(fmt::format("{} is not a DNS name; {}", quote(text), fault));
}

}  // namespace circuit::policy
