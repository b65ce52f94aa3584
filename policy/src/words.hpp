// SPDX-License-Identifier: GPL-2.0-or-later
// Words as people type them: in any case, with stray spaces, and sometimes misspelt.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <string_view>
#include <vector>

namespace circuit::policy {

using Words = std::vector<std::string_view>;

// Also removes the no-break and zero-width spaces that come with pasted text.
[[nodiscard]] std::string_view trim(std::string_view text);

[[nodiscard]] std::string lower_case(std::string_view text);

// Trimmed and in ASCII lower case: the form in which keywords are compared.
[[nodiscard]] std::string fold(std::string_view text);

// Decimal digits and nothing else. A number too large for the result gives its maximum.
[[nodiscard]] std::optional<std::uint64_t> parse_number(std::string_view text);

// Whether it starts as other languages say "all but": "!web", "not web".
[[nodiscard]] bool is_negated(std::string_view text);

inline constexpr std::string_view no_negation =
    "a policy has no negation, so name what should match, or give the exception a rule of its own "
    "before this one";

// The candidate that `word` is most likely a slip for, if any is close. Never its opposite, as
// "trusted" is of "untrusted": whoever took that hint would get a valid policy that is wrong.
[[nodiscard]] std::optional<std::string_view> nearest(std::string_view word,
                                                      const Words& candidates);

// `did you mean "x"?` if a candidate is close, else `expected "x", "y" or "z"`.
[[nodiscard]] std::string suggest(std::string_view word, const Words& candidates);

// `did you mean "x"?` if a candidate is close, else `advice`.
[[nodiscard]] std::string suggest_or(std::string_view word, const Words& candidates,
                                     std::string_view advice);

}  // namespace circuit::policy
