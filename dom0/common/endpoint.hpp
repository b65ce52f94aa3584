// SPDX-License-Identifier: GPL-2.0-or-later
// An address and a port as a value, and its form in the ABI.
#pragma once

#include <algorithm>
#include <cstdint>
#include <tuple>

#include "circuit/abi.h"
#include "circuit/policy/address.hpp"

namespace circuit {

using policy::Address;

struct Endpoint {
    Address address;
    std::uint16_t port = 0;

    [[nodiscard]] static Endpoint from_abi(const circuit_endpoint& endpoint) {
        return {Address(std::to_array(endpoint.address)), endpoint.port};
    }
    [[nodiscard]] circuit_endpoint to_abi() const {
        circuit_endpoint endpoint{};
        std::copy(address.bytes().begin(), address.bytes().end(), endpoint.address);
        endpoint.port = port;
        return endpoint;
    }

    friend bool operator==(const Endpoint&, const Endpoint&) = default;
    friend bool operator<(const Endpoint& a, const Endpoint& b) {
        return std::tie(a.port, a.address.bytes()) < std::tie(b.port, b.address.bytes());
    }
};

}  // namespace circuit
