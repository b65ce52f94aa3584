// SPDX-License-Identifier: GPL-2.0-or-later
#include "spans.hpp"

#include <algorithm>

namespace circuit::policy {
namespace {

constexpr Wide all_bits = ~Wide{0};

Wide low_bits(unsigned count) { return count == 0 ? 0 : all_bits >> (128 - count); }

Address address_of(Wide number, bool v4) {
    Address::Bytes bytes{};
    for (auto byte = bytes.rbegin(); byte != bytes.rend(); ++byte, number >>= 8) {
        *byte = static_cast<std::uint8_t>(number);
    }
    const Address address(bytes);
    return v4 ? Address::from_v4(address.v4_bytes()) : address;
}

}  // namespace

Spans merged(Spans spans) {
    std::sort(spans.begin(), spans.end(),
              [](const Span& a, const Span& b) { return a.first < b.first; });
    Spans result;
    for (const Span& span : spans) {
        if (!result.empty() && (span.first == 0 || span.first - 1 <= result.back().last)) {
            result.back().last = std::max(result.back().last, span.last);
        } else {
            result.push_back(span);
        }
    }
    return result;
}

Spans intersection(const Spans& a, const Spans& b) {
    Spans result;
    for (auto x = a.begin(), y = b.begin(); x != a.end() && y != b.end();) {
        const Span common{std::max(x->first, y->first), std::min(x->last, y->last)};
        if (common.first <= common.last) result.push_back(common);
        ++(x->last < y->last ? x : y);
    }
    return result;
}

Spans difference(const Spans& a, const Spans& b) {
    Spans gaps;
    Wide next = 0;
    for (const Span& span : b) {
        if (span.first > next) gaps.push_back({next, span.first - 1});
        next = span.last + 1;
    }
    if (b.empty() || b.back().last != all_bits) gaps.push_back({next, all_bits});
    return intersection(a, gaps);
}

Span span_of(const Prefix& prefix) {
    Wide number = 0;
    for (const auto byte : prefix.address().bytes()) number = number << 8 | byte;
    if (prefix.is_v4()) number &= low_bits(32);
    return {number, number | low_bits(prefix.host_bits())};
}

std::vector<Prefix> prefixes_of(const Spans& spans, bool v4) {
    const unsigned width = v4 ? 32 : 128;
    std::vector<Prefix> prefixes;
    for (auto [first, last] : spans) {
        for (;;) {
            unsigned bits = 0;
            while (bits < width && (first & low_bits(bits + 1)) == 0 &&
                   (first | low_bits(bits + 1)) <= last) {
                ++bits;
            }
            // The IPv4-mapped block is no part of IPv6 here, and no IPv6 client can lie in it.
            const Address address = address_of(first, v4);
            if (address.is_v4() == v4) prefixes.emplace_back(address, width - bits);
            first |= low_bits(bits);
            if (first == last) break;
            ++first;
        }
    }
    return prefixes;
}

}  // namespace circuit::policy
