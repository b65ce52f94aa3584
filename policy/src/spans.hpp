// SPDX-License-Identifier: GPL-2.0-or-later
// Sets of addresses or of ports, as ranges of numbers.
#pragma once

#include <vector>

#include "circuit/policy/address.hpp"

namespace circuit::policy {

using Wide = unsigned __int128;

struct Span {
    Wide first = 0;
    Wide last = 0;
};
// Sorted, and with a gap between any two.
using Spans = std::vector<Span>;

// From spans in any order.
[[nodiscard]] Spans merged(Spans spans);
[[nodiscard]] Spans intersection(const Spans& a, const Spans& b);
[[nodiscard]] Spans difference(const Spans& a, const Spans& b);

// The number of an IPv4 address has 32 bits.
[[nodiscard]] Span span_of(const Prefix& prefix);
// The fewest prefixes that hold exactly these addresses.
[[nodiscard]] std::vector<Prefix> prefixes_of(const Spans& spans, bool v4);

}  // namespace circuit::policy
