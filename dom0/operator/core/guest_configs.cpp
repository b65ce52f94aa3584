// SPDX-License-Identifier: GPL-2.0-or-later
#include "operator/core/guest_configs.hpp"

#include <fmt/core.h>

namespace circuit::control {

void GuestConfigs::update(PeerId id) {
    Peer& peer = model_.peers.at(id);
    auto settings = model_.directory.settings_of(id);
    const std::size_t wanted = settings.size();
    if (wanted > CIRCUIT_SETTINGS_MAX) settings.resize(CIRCUIT_SETTINGS_MAX);

    auto bytes = counted_message(CIRCUIT_MSG_CONFIG, settings);
    if (bytes == peer.config) return;
    peer.config = std::move(bytes);
    platform_.send(id, peer.config);

    if (settings.empty()) {
        reporter_.warn(id, "address",
                       "has no address: " + model_.directory.vms().at(id).address_error);
    } else if (wanted > settings.size()) {
        reporter_.warn(
            id, "settings",
            fmt::format("gets only {} of its {} addresses, DNS servers, routes and VM ranges",
                        settings.size(), wanted));
    }
}

void GuestConfigs::update_all() {
    snapshots_.remember_vms();
    for (const auto& [id, peer] : model_.peers) {
        if (!is_proxy(id) && peer.state == PeerState::ready) update(id);
    }
}

}  // namespace circuit::control
