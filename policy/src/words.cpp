// SPDX-License-Identifier: GPL-2.0-or-later
#include "words.hpp"

#include <algorithm>
#include <array>
#include <charconv>
#include <limits>
#include <numeric>
#include <utility>

#include "circuit/policy/text.hpp"
#include "utf8.hpp"

namespace circuit::policy {
namespace {

constexpr std::array<std::string_view, 9> spaces{" ",      "\t",     "\n",     "\r",    "\u00a0",
                                                 "\u200b", "\u202f", "\u3000", "\ufeff"};

// With the full-width forms that East Asian keyboards type, U+FF01 to U+FF5E, as ASCII.
std::string narrow(std::string_view text) {
    std::string result;
    while (!text.empty()) {
        const auto character = first_character(text);
        const bool is_wide = character && character->code >= 0xff01 && character->code <= 0xff5e;
        result += is_wide ? static_cast<char>(character->code - 0xff01 + '!') : text.front();
        text.remove_prefix(is_wide ? character->bytes : 1);
    }
    return result;
}

// Insertions, deletions, replacements, and swaps of neighbours. Stops counting once past `enough`.
std::size_t edit_distance(std::string_view a, std::string_view b, std::size_t enough) {
    std::vector<std::size_t> row(b.size() + 1);
    std::iota(row.begin(), row.end(), 0);
    auto above = row;
    auto two_above = row;
    for (std::size_t i = 1; i <= a.size(); ++i) {
        two_above.swap(above);
        above.swap(row);
        row[0] = i;
        for (std::size_t j = 1; j <= b.size(); ++j) {
            const std::size_t replaced = above[j - 1] + (a[i - 1] == b[j - 1] ? 0 : 1);
            row[j] = std::min({above[j] + 1, row[j - 1] + 1, replaced});
            if (i > 1 && j > 1 && a[i - 1] == b[j - 2] && a[i - 2] == b[j - 1]) {
                row[j] = std::min(row[j], two_above[j - 2] + 1);
            }
        }
        if (*std::min_element(row.begin(), row.end()) > enough) return enough + 1;
    }
    return row.back();
}

// Whether `word` is `other` with a denial before it, and with no more than `slips` else changed.
bool denies(std::string_view word, std::string_view other, std::size_t slips) {
    constexpr std::array<std::string_view, 12> denials{"!",  "~",   "^",   "-",  "\u00ac", "\u2260",
                                                       "no", "non", "not", "un", "in",     "dis"};
    return std::ranges::any_of(denials, [&](std::string_view denial) {
        return word.starts_with(denial) && !other.starts_with(denial) &&
               edit_distance(word.substr(denial.size()), other, slips) <= slips;
    });
}

// Both are folded, and `distance` edits apart.
bool are_opposite(std::string_view a, std::string_view b, std::size_t distance) {
    constexpr std::array<std::pair<std::string_view, std::string_view>, 7> ends{{
        {"from", "to"},
        {"src", "dst"},
        {"sport", "dport"},
        {"in", "out"},
        {"ingress", "egress"},
        {"internal", "external"},
        {"include", "exclude"},
    }};
    const auto starts = [&](std::string_view one, std::string_view other) {
        return a.starts_with(one) && b.starts_with(other);
    };
    return (distance > 0 && (denies(a, b, distance - 1) || denies(b, a, distance - 1))) ||
           std::ranges::any_of(ends, [&](const auto& pair) {
               return starts(pair.first, pair.second) || starts(pair.second, pair.first);
           });
}

}  // namespace

std::string_view trim(std::string_view text) {
    for (std::size_t before = 0; before != text.size();) {
        before = text.size();
        for (const auto space : spaces) {
            if (text.starts_with(space)) text.remove_prefix(space.size());
            if (text.ends_with(space)) text.remove_suffix(space.size());
        }
    }
    return text;
}

std::string fold(std::string_view text) { return lower_case(trim(text)); }

std::string lower_case(std::string_view text) {
    std::string folded(text);
    for (char& letter : folded) {
        if (letter >= 'A' && letter <= 'Z') letter = static_cast<char>(letter - 'A' + 'a');
    }
    return folded;
}

std::optional<std::uint64_t> parse_number(std::string_view text) {
    // from_chars leaves its output alone on overflow.
    auto number = std::numeric_limits<std::uint64_t>::max();
    const char* const end = text.data() + text.size();
    if (text.empty() || std::from_chars(text.data(), end, number).ptr != end) return std::nullopt;
    return number;
}

bool is_negated(std::string_view text) {
    constexpr std::array<std::string_view, 8> signs{"!",      "~",    "^",    "\u00ac",
                                                    "\u2260", "not ", "not(", "except "};
    const auto folded = fold(narrow(text));
    return std::ranges::any_of(signs, [&](auto sign) { return folded.starts_with(sign); });
}

std::optional<std::string_view> nearest(std::string_view word, const Words& candidates) {
    const auto folded = fold(narrow(word));
    std::optional<std::string_view> best;
    const auto allowed = std::clamp<std::size_t>((folded.size() + 1) / 3, 1, 3);
    // Among equals, prefer the right first letter: that is the one people seldom miss.
    std::pair to_beat{allowed + 1, false};
    for (const auto candidate : candidates) {
        const auto other = fold(narrow(candidate));
        const auto lengths = std::minmax({folded.size(), other.size()});
        if (lengths.second - lengths.first > allowed) continue;
        const std::pair score{edit_distance(folded, other, allowed), folded[0] != other[0]};
        if (score < to_beat && !are_opposite(folded, other, score.first)) {
            best = candidate;
            to_beat = score;
        }
    }
    return best;
}

std::string suggest(std::string_view word, const Words& candidates) {
    std::string text = "expected ";
    for (std::size_t i = 0; i < candidates.size(); ++i) {
        if (i > 0) text += i + 1 == candidates.size() ? " or " : ", ";
        text += quote(candidates[i]);
    }
    return suggest_or(word, candidates, text);
}

std::string suggest_or(std::string_view word, const Words& candidates, std::string_view advice) {
    if (is_negated(word)) return std::string(no_negation);
    const auto close = nearest(word, candidates);
    if (!close) return std::string(advice);
    const bool has_wide = narrow(word) != word || narrow(*close) != *close;
    return "did you mean " + quote(*close) + (has_wide ? "? Mind the full-width letters" : "?");
}

}  // namespace circuit::policy
