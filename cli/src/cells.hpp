// SPDX-License-Identifier: GPL-2.0-or-later
// Fields of the operator's results as text, for every view that shows them.
#pragma once

#include <initializer_list>
#include <map>
#include <string>
#include <vector>

#include "table.hpp"
#include "value.hpp"

namespace circuit::cli {

// Stands for no value, so that a script finds every column in its place.
inline constexpr const char* none = "-";

[[nodiscard]] std::vector<Row> start_table(bool header, std::initializer_list<const char*> titles);

[[nodiscard]] std::string decimal(const Value& object, const char* key);

// "a,b", of a list of strings.
[[nodiscard]] std::string joined(const Value& list);

// "shop:40112", "[2001:db8::2]:443", "*:*"
[[nodiscard]] std::string endpoint(const Value& end);

// "80,8000-8099"
[[nodiscard]] std::string port_ranges(const Value& share);

// "IPv4" or "IPv6" if the holder of a shared port is known to take no other, or else empty.
[[nodiscard]] std::string only_family(const Value& holder);

// "file:line", of a rule or a share.
[[nodiscard]] std::string place(const Value& object);

// "file:line:column: message"
[[nodiscard]] std::string diagnostic(const Value& entry, const char* prefix = "");

// Set-ups that the policy rejected or dropped.
[[nodiscard]] std::uint64_t denied(const Value& connects);

// The pages that each VM has granted for these circuits, by its name.
[[nodiscard]] std::map<std::string, std::uint64_t> pages_by_owner(const Value& circuits);

// For the status's `proxy`, or one of its `uplinks`: whether it is away and has VMs to serve.
[[nodiscard]] bool is_missed(const Value& proxy);
[[nodiscard]] std::vector<Value> state_errors(const Value& status);

}  // namespace circuit::cli
