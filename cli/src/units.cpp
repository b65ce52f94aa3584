// SPDX-License-Identifier: GPL-2.0-or-later
#include "units.hpp"

#include <array>
#include <cmath>

#include <fmt/core.h>

namespace circuit::cli {

std::string format_bytes(std::uint64_t bytes) {
    constexpr std::array units{"B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"};
    auto amount = static_cast<double>(bytes);
    std::size_t unit = 0;
    for (; std::round(amount) >= 1024; ++unit) amount /= 1024;
    const double rounded = amount < 10 ? std::round(amount * 10) / 10 : std::round(amount);
    return fmt::format("{:g} {}", rounded, units[unit]);
}

std::string format_duration(std::uint64_t seconds) {
    const auto minutes = seconds / 60;
    const auto hours = minutes / 60;
    if (minutes == 0) return fmt::format("{}s", seconds);
    if (hours == 0) return fmt::format("{}m", minutes);
    if (hours < 24) return fmt::format("{}h{}m", hours, minutes % 60);
    return fmt::format("{}d{}h", hours / 24, hours % 24);
}

std::string format_count(std::uint64_t count, std::string_view noun) {
    return fmt::format("{} {}{}", count, noun, count == 1 ? "" : "s");
}

}  // namespace circuit::cli
