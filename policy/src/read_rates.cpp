// SPDX-License-Identifier: GPL-2.0-or-later
#include "read_rates.hpp"

#include <algorithm>
#include <array>

#include <fmt/core.h>

#include "circuit/policy/text.hpp"
#include "limits.hpp"

namespace circuit::policy {
namespace {

const Vocabulary periods{"unit of time", {"second", "minute", "hour", "day"}};
constexpr std::array<std::uint32_t, 4> period_seconds{1, 60, 3600, 86400};
// Powers of 1024, as in nftables.
const Vocabulary sizes{"unit of size", {"bytes", "kbytes", "mbytes", "gbytes"}};

std::optional<std::uint32_t> read_period(std::string_view word, const Node& node, Reader& reader) {
    const auto index = reader.look_up(trim(word), node.position, periods);
    return index ? std::optional(period_seconds[*index]) : std::nullopt;
}

}  // namespace

std::optional<RateLimit> read_rate(const Node& node, Reader& reader) {
    const auto written = reader.text(node);
    if (!written) return std::nullopt;
    const auto folded = fold(*written);
    const std::string_view text = folded;
    const std::string_view burst_word = "burst";
    const auto slash = text.find('/');
    const auto burst_at = text.find(burst_word);
    const auto count = parse_number(trim(text.substr(0, slash)));
    const auto burst = burst_at == std::string_view::npos
                           ? count
                           : parse_number(trim(text.substr(burst_at + burst_word.size())));
    if (slash == std::string_view::npos || !count || !burst) {
        reader.report().error(
            node.position,
            fmt::format(R"({} is not a rate; write it as "200/second" or "10/minute burst 3")",
                        quote(*written)));
        return std::nullopt;
    }
    if (std::min(*count, *burst) < 1 || std::max(*count, *burst) > limits::rate) {
        reader.report().error(node.position,
                              fmt::format("{} is out of range; a rate and a burst go from 1 to {}",
                                          quote(*written), limits::rate));
        return std::nullopt;
    }
    const auto period = read_period(text.substr(0, burst_at).substr(slash + 1), node, reader);
    if (!period) return std::nullopt;
    return RateLimit{static_cast<std::uint32_t>(*count), std::chrono::seconds(*period),
                     static_cast<std::uint32_t>(*burst)};
}

std::optional<std::uint64_t> read_bandwidth(const Node& node, Reader& reader) {
    const auto text = reader.text(node);
    if (!text) return std::nullopt;
    const auto slash = text->find('/');
    const auto amount = text->substr(0, slash);
    const auto digits = std::min(amount.find_first_not_of("0123456789"), amount.size());
    const auto count = parse_number(amount.substr(0, digits));
    const auto unit = trim(amount.substr(digits));
    if (slash == std::string_view::npos || !count || unit.find_first_of(".,") == 0) {
        reader.report().error(
            node.position,
            fmt::format(R"({} is not a bandwidth; write a whole number, as in "20 mbytes/second")",
                        quote(*text)));
        return std::nullopt;
    }
    const auto size = reader.look_up(unit, node.position, sizes);
    const auto period = read_period(text->substr(slash + 1), node, reader);
    if (!size || !period) return std::nullopt;
    const auto shift = 10 * *size;
    if (*count > limits::bandwidth_gib << (30 - shift) || *count << shift < *period) {
        reader.report().error(
            node.position,
            fmt::format("{} is out of range; it goes from 1 byte a second to {} gbytes",
                        quote(*text), limits::bandwidth_gib));
        return std::nullopt;
    }
    return (*count << shift) / *period;
}

}  // namespace circuit::policy
