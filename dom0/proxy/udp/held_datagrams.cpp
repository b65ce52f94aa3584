// SPDX-License-Identifier: GPL-2.0-or-later
#include "proxy/udp/held_datagrams.hpp"

namespace circuit::proxy {

Held* HeldQueue::add(Quota& memory, const Frame& frame) {
    const std::size_t cost = sizeof(Held) + frame.header.length;
    if (bytes + cost > limits::udp_held_bytes_per_circuit) return nullptr;
    auto lease = memory.take(cost);
    if (!lease) return nullptr;
    bytes += cost;
    list.push_back(
        {frame.header, std::vector<std::uint8_t>(frame.header.length), std::move(*lease)});
    frame.copy_to(list.back().payload);
    return &list.back();
}

std::list<Held>::iterator HeldQueue::erase(std::list<Held>::iterator held) {
    bytes -= sizeof(Held) + held->payload.size();
    return list.erase(held);
}

}  // namespace circuit::proxy
