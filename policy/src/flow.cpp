// SPDX-License-Identifier: GPL-2.0-or-later
// The words for the plain values of the interface.
#include "circuit/policy/flow.hpp"

#include <array>

#include <fmt/core.h>

namespace circuit::policy {

std::string_view to_string(Hook hook) {
    constexpr std::array<std::string_view, 4> names{"forward", "output", "input", "bind"};
    return names[static_cast<std::size_t>(hook)];
}

std::string_view to_string(Protocol protocol) { return protocol == Protocol::tcp ? "tcp" : "udp"; }

std::string_view to_string(Verdict verdict) {
    if (verdict == Verdict::accept) return "accept";
    return verdict == Verdict::reject ? "reject" : "drop";
}

std::string_view to_string(Transport transport) {
    return transport == Transport::tcp ? "tcp" : "mptcp";
}

std::string to_string(Time time) {
    const auto midnight = std::chrono::floor<std::chrono::days>(time);
    const std::chrono::year_month_day date(midnight);
    const std::chrono::hh_mm_ss clock(time - midnight);
    return fmt::format("{:04}-{:02}-{:02}T{:02}:{:02}:{:02}Z", static_cast<int>(date.year()),
                       static_cast<unsigned>(date.month()), static_cast<unsigned>(date.day()),
                       clock.hours().count(), clock.minutes().count(), clock.seconds().count());
}

std::string PortRange::to_string() const {
    return first == last ? std::to_string(first) : fmt::format("{}-{}", first, last);
}

std::string RateLimit::to_string() const {
    std::string_view unit = "second";
    if (period == std::chrono::minutes(1)) unit = "minute";
    if (period == std::chrono::hours(1)) unit = "hour";
    if (period == std::chrono::days(1)) unit = "day";
    return burst == count ? fmt::format("{}/{}", count, unit)
                          : fmt::format("{}/{} burst {}", count, unit, burst);
}

}  // namespace circuit::policy
