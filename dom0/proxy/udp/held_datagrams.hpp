// SPDX-License-Identifier: GPL-2.0-or-later
// Datagrams that wait for the operator, or behind one that did.
#pragma once

#include <list>
#include <vector>

#include "proxy/udp/frames.hpp"

namespace circuit::proxy {

struct Held {
    circuit_datagram header;
    std::vector<std::uint8_t> payload;
    Lease lease;
    std::uint64_t dns_ticket = 0;  // zero if it waits for its peer's verdict
};

struct HeldQueue {
    std::list<Held> list;
    std::size_t bytes = 0;

    // Null at a limit.
    [[nodiscard]] Held* add(Quota& memory, const Frame& frame);
    std::list<Held>::iterator erase(std::list<Held>::iterator held);
};

}  // namespace circuit::proxy
