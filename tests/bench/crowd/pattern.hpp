// SPDX-License-Identifier: GPL-2.0-or-later
// What every stream and datagram holds, so that whoever receives can check each byte.
#pragma once

#include <cstdint>
#include <cstring>
#include <random>
#include <vector>

namespace crowd {

// A prime, so that no ring or buffer is a multiple of it.
constexpr std::size_t pattern_period = 131'101;
constexpr std::size_t piece = std::size_t{128} << 10;

// A piece of the pattern, from that position in a stream.
inline const char* pattern_at(std::uint64_t position) {
    static const std::vector<char> table = [] {
        std::vector<char> bytes(pattern_period + piece);
        std::minstd_rand generator;
        for (std::size_t at = 0; at < bytes.size(); ++at) {
            bytes[at] = at < pattern_period ? char(generator() >> 8) : bytes[at - pattern_period];
        }
        return bytes;
    }();
    return table.data() + position % pattern_period;
}

inline bool is_pattern(const char* bytes, std::size_t length, std::uint64_t position) {
    return std::memcmp(bytes, pattern_at(position), length) == 0;
}

// A stream's first byte, which says what the server is to do.
enum class Wish : char { echo = 'e', take = 't', give = 'g', ignore = 'i' };

}  // namespace crowd
