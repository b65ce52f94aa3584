// SPDX-License-Identifier: GPL-2.0-or-later
// What outlasts a restart of the operator, and its text. docs/daemons.md gives the format.
#pragma once

#include <map>
#include <string>
#include <string_view>
#include <variant>
#include <vector>

#include <tl/expected.hpp>

#include "common/rate.hpp"
#include "operator/model/directory.hpp"

namespace circuit::control {

inline constexpr int state_version = 1;

// No higher number has been given out.
struct SavedIds {
    PeerId generation = 0;
    std::uint64_t circuit = 0;
};

struct SavedVm {
    PeerId generation = 0;
    std::uint16_t domid = 0;
    std::string name;
    std::vector<Address> addresses;
};

struct SavedDeparture {
    PeerId generation = 0;
};

// Whether a VM or the proxy may have links that the next operator should wait to hear of.
struct SavedChannel {
    PeerId peer = 0;
    bool open = false;
};

struct SavedClaim {
    PeerId vm = 0;
    Protocol protocol = Protocol::tcp;
    std::uint16_t port = 0;
    circuit_claim_state state = CIRCUIT_CLAIM_FREE;
};

struct SavedName {
    PeerId vm = 0;
    Address address;
    std::string name;
    Instant expires;
};

// A later record overrides an earlier one about the same thing.
using SavedRecord =
    std::variant<SavedIds, SavedVm, SavedDeparture, SavedChannel, SavedClaim, SavedName>;

// Domain ids and the steady clock mean nothing after a reboot, so the first line names the `boot`.
[[nodiscard]] std::string encode_state_header(std::string_view boot);
// One line, with its end.
[[nodiscard]] std::string encode_record(const SavedRecord& record);

// Gives no records for a file of another boot. A last line without its end was cut short by a
// kill, before anyone was told of it, and is left out. The error is for the administrator.
[[nodiscard]] tl::expected<std::vector<SavedRecord>, std::string> decode_state(
    std::string_view text, std::string_view boot);

}  // namespace circuit::control
