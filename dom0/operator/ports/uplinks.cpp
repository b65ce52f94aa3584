// SPDX-License-Identifier: GPL-2.0-or-later
#include "operator/ports/uplinks.hpp"

#include <algorithm>

namespace circuit::control {

void Uplinks::add(PeerId proxy) {
    model_.peers[proxy];
    uplinks_.try_emplace(proxy, proxy, platform_, model_, events_, checker_, admission_);
}

void Uplinks::tables_changed() {
    for (auto& [proxy, uplink] : uplinks_) uplink.firewall.rules_changed();
}

bool Uplinks::has_table_counters() const {
    return std::ranges::any_of(uplinks_,
                               [](const auto& one) { return one.second.firewall.has_counters(); });
}

void Uplinks::settle() {
    for (auto& [proxy, uplink] : uplinks_) {
        for (Call& call : std::exchange(model_.peers.at(proxy).clients_to_retry, {}))
            uplink.clients.place(std::move(call));
        uplink.firewall.settle();
    }
}

bool Uplinks::unsettled() const {
    return std::ranges::any_of(uplinks_, [this](const auto& one) {
        return !model_.peers.at(one.first).clients_to_retry.empty() ||
               one.second.firewall.unsettled();
    });
}

void Uplinks::tick() {
    for (auto& [proxy, uplink] : uplinks_) {
        uplink.claims.tick();
        uplink.ports.tick();
        uplink.clients.on_demand().tick();
        uplink.firewall.tick();
    }
}

bool Uplinks::needs_ticks() const {
    return std::ranges::any_of(uplinks_, [](const auto& one) {
        const Uplink& uplink = one.second;
        return uplink.claims.needs_ticks() || uplink.ports.needs_ticks() ||
               uplink.clients.on_demand().needs_ticks() || uplink.firewall.needs_ticks();
    });
}

}  // namespace circuit::control
