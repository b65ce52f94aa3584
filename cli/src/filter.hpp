// SPDX-License-Identifier: GPL-2.0-or-later
// Which entries of a listing the user asked for. An entry must meet every condition given.
#pragma once

#include <cstdint>
#include <optional>
#include <string>
#include <vector>

#include "circuit/policy/address.hpp"
#include "value.hpp"

namespace circuit::cli {

struct Filter {
    std::optional<std::string> vm;
    std::optional<std::string> proto;
    std::optional<std::uint16_t> port;
    std::optional<policy::Prefix> address;
    std::optional<std::string> path;
    std::optional<std::string> rule;
    std::vector<std::string> kinds;

    [[nodiscard]] bool keeps_vm(const Value& entry) const;
    [[nodiscard]] bool keeps_circuit(const Value& circuit) const;
    [[nodiscard]] bool keeps_event(const Value& event) const;
    [[nodiscard]] bool keeps_share(const Value& share) const;
    [[nodiscard]] bool keeps_holder(const Value& holder) const;
};

}  // namespace circuit::cli
