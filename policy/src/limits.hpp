// SPDX-License-Identifier: GPL-2.0-or-later
// How much a policy may hold. docs/policy.md states the same figures.
#pragma once

#include <cstddef>

namespace circuit::policy::limits {

inline constexpr std::size_t total_mib = 8;  // of all files together
inline constexpr std::size_t total_bytes = total_mib << 20;
inline constexpr std::size_t files = 1000;
inline constexpr std::size_t nesting = 8;      // of brackets, and of the parts of a dotted key
inline constexpr std::size_t tables = 30'000;  // in all files together, as are the next two
inline constexpr std::size_t values = 400'000;
inline constexpr std::size_t rules = 20'000;
inline constexpr std::size_t vm_tables = 4096;  // names and patterns
inline constexpr std::size_t name_bytes = 100;  // leaves room for "#policy" in a label
inline constexpr std::size_t vm_addresses = 8;  // these three are sent to the guest
inline constexpr std::size_t vm_routes = 32;
inline constexpr std::size_t vm_dns_servers = 4;
inline constexpr std::size_t diagnostics = 50;  // errors, and as many warnings

}  // namespace circuit::policy::limits
