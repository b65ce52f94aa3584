// SPDX-License-Identifier: GPL-2.0-or-later
// The admin protocol's envelope. A reply that does not fit it throws Malformed.
#pragma once

#include <initializer_list>
#include <vector>

#include "commands.hpp"
#include "connection.hpp"
#include "value.hpp"

namespace circuit::cli {

inline constexpr const char* match_releases =
    "Check that circuit-admin and circuit-operator are of the same release.";

[[nodiscard]] Result<void> send_request(Connection& connection, const char* command,
                                        const std::vector<Value::Field>& arguments);
[[nodiscard]] Result<Value> read_result(Connection& connection);

[[nodiscard]] Result<Value> ask(const Options& options, const char* command,
                                const std::vector<Value::Field>& arguments = {});

// The results in the order of `commands`.
[[nodiscard]] Result<std::vector<Value>> ask_each(const Options& options,
                                                  std::initializer_list<const char*> commands);

// Tells the user, and returns Exit::failed.
[[nodiscard]] Exit give_up(const Failure& failure);

}  // namespace circuit::cli
