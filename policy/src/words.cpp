// SPDX-License-Identifier: GPL-2.0-or-later
#include "words.hpp"

#include <algorithm>
#include <array>
#include <charconv>
#include <limits>
#include <numeric>
#include <utility>

#include "circuit/policy/text.hpp"

namespace circuit::policy {
namespace {

constexpr std::array<std::string_view, 9> spaces{" ",      "\t",     "\n",     "\r",    "\u00a0",
                                                 "\u200b", "\u202f", "\u3000", "\ufeff"};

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

std::optional<std::string_view> nearest(std::string_view word, const Words& candidates) {
    const auto folded = fold(word);
    std::optional<std::string_view> best;
    const auto allowed = std::clamp<std::size_t>((folded.size() + 1) / 3, 1, 3);
    // Among equals, prefer the right first letter: that is the one people seldom miss.
    std::pair to_beat{allowed + 1, false};
    for (const auto candidate : candidates) {
        const auto lengths = std::minmax({folded.size(), candidate.size()});
        if (lengths.second - lengths.first > allowed) continue;
        const auto other = fold(candidate);
        const std::pair score{edit_distance(folded, other, allowed), folded[0] != other[0]};
        if (score < to_beat) {
            best = candidate;
            to_beat = score;
        }
    }
    return best;
}

std::string suggest(std::string_view word, const Words& candidates) {
    if (const auto close = nearest(word, candidates)) return "did you mean " + quote(*close) + "?";
    std::string text = "expected ";
    for (std::size_t i = 0; i < candidates.size(); ++i) {
        if (i > 0) text += i + 1 == candidates.size() ? " or " : ", ";
        text += quote(candidates[i]);
    }
    return text;
}

std::string suggest_or(std::string_view word, const Words& candidates, std::string_view advice) {
    const auto close = nearest(word, candidates);
    return close ? "did you mean " + quote(*close) + "?" : std::string(advice);
}

}  // namespace circuit::policy
