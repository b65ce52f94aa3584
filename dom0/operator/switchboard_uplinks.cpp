// SPDX-License-Identifier: GPL-2.0-or-later
// Uplinks: how they follow the policy, and what a network VM says of itself.
#include <algorithm>

#include "operator/switchboard.hpp"

namespace circuit::control {

void Switchboard::add_uplink(PeerId proxy) {
    peers_[proxy];
    uplinks_.try_emplace(proxy, proxy, outlet_, directory_, judge_, events_,
                         static_cast<Reception::Lines&>(*this));
}

// The old policy still holds here, which the port books and the events need.
std::vector<PeerId> Switchboard::leave_uplinks(const policy::Policy& next) {
    std::vector<PeerId> moved;
    for (const auto& [id, vm] : directory_.vms()) {
        if (next.settings_for(vm.name).uplink == vm.settings.uplink) continue;
        moved.push_back(id);
        if (Link* link = link_between(id, vm.proxy)) drop_link(*link, std::nullopt);
        uplink_of(id).ports.remove_guest(id);
    }
    const auto kept = next.network_vms();
    for (const auto& [proxy, name] : directory_.network_vms()) {
        if (std::ranges::binary_search(kept, name)) continue;
        part_with(proxy);
        uplinks_.erase(proxy);
        peers_.erase(proxy);
        calls_.remove_peer(proxy);
        changed_hosts_.erase(proxy);
        events_.remove_vm(proxy);
        for (auto& [other, peer] : peers_) peer.link_rates.erase(proxy);
    }
    return moved;
}

// SHARES makes a guest repeat its claims, to the book that it is now in.
void Switchboard::join_uplinks(const std::vector<PeerId>& moved) {
    for (const auto& [proxy, name] : directory_.network_vms()) add_uplink(proxy);
    for (auto& [proxy, uplink] : uplinks_) {
        uplink.ports.policy_changed();
        uplink.firewall.policy_changed();
    }
    for (const PeerId id : moved) {
        const Peer& peer = peers_.at(id);
        if (peer.state == PeerState::ready && (peer.features & CIRCUIT_FEATURE_SHARES) != 0) {
            uplink_of(id).ports.add_guest(id);
        }
    }
}

void Switchboard::tables_changed() {
    for (auto& [proxy, uplink] : uplinks_) uplink.firewall.rules_changed();
}

bool Switchboard::has_table_counters() const {
    return std::ranges::any_of(uplinks_,
                               [](const auto& one) { return one.second.firewall.has_counters(); });
}

void Switchboard::start_ended(const std::string& vm, const std::string& failure) {
    for (auto& [proxy, uplink] : uplinks_) uplink.reception.start_ended(vm, failure);
}

// New flows meet the addresses at once. Open ones are judged in settle(), once for many changes.
Result<> Switchboard::on_host_addresses(PeerId from, const Message& untrusted_message) {
    if (from == proxy_peer) return violation("the proxy in dom0 listed its addresses");
    Host host;
    for (const HostAddress& item : untrusted_message.items<HostAddress>()) {
        if (item.kind > HostAddressKind::resolver)
            return violation("an address is of no known kind");
        (item.kind == HostAddressKind::own ? host.addresses : host.resolvers)
            .emplace_back(item.address);
    }
    if (host.addresses.size() > host_addresses_max || host.resolvers.size() > resolvers_max) {
        return violation("a network VM listed too many addresses");
    }
    if (directory_.set_remote_host(from, std::move(host))) changed_hosts_.insert(from);
    return {};
}

}  // namespace circuit::control
