// SPDX-License-Identifier: GPL-2.0-or-later
#include "pattern.hpp"

#include <algorithm>

#include "utf8.hpp"

namespace circuit::policy {
namespace {

void skip_character(std::string_view& text) {
    const auto character = first_character(text);
    text.remove_prefix(character ? character->bytes : 1);
}

}  // namespace

bool has_wildcard(std::string_view pattern) {
    return pattern.find_first_of("*?") != std::string_view::npos;
}

// Not fnmatch(3), whose answers depend on the locale. Only the latest `*` is ever retried, which
// bounds the work by the product of the two lengths.
bool pattern_matches(std::string_view pattern, std::string_view name) {
    bool seen_star = false;
    std::string_view retry_pattern;
    std::string_view retry_name;
    while (!name.empty()) {
        if (pattern.starts_with('*')) {
            pattern.remove_prefix(1);
            seen_star = true;
            retry_pattern = pattern;
            retry_name = name;
        } else if (pattern.starts_with('?')) {
            pattern.remove_prefix(1);
            skip_character(name);
        } else if (pattern.starts_with(name.front())) {
            pattern.remove_prefix(1);
            name.remove_prefix(1);
        } else if (seen_star) {
            skip_character(retry_name);
            pattern = retry_pattern;
            name = retry_name;
        } else {
            return false;
        }
    }
    return pattern.find_first_not_of('*') == std::string_view::npos;
}

std::size_t specificity(std::string_view pattern) {
    return std::count_if(pattern.begin(), pattern.end(), [](char byte) {
        return byte != '*' && byte != '?' && !is_continuation(byte);
    });
}

}  // namespace circuit::policy
