// SPDX-License-Identifier: GPL-2.0-or-later
#include "operator/core/core.hpp"

#include <algorithm>

namespace circuit::control {

Core::Core(Platform& platform) : platform_(platform) { uplinks_.add(proxy_peer); }

PeerId Core::add_vm(std::uint16_t domid, std::string name) {
    const PeerId id = model_.directory.add(domid, std::move(name));
    model_.peers[id];
    configs_.update_all();  // Its address may be a new VM range.
    uplinks_.tables_changed();
    return id;
}

void Core::remove_vm(PeerId id) {
    platform_.log(Level::info, model_.describe(id) + " is gone");
    const std::string name = model_.name_of(id);
    if (const auto proxy = model_.directory.proxy_in(name)) {
        // It may be awaited after a restart, or have calls waiting for it.
        sessions_.end(*proxy);
        model_.peers.at(*proxy).state = PeerState::absent;
    }
    sessions_.end(id);
    model_.peers.erase(id);
    introductions_.queue().remove_peer(id);
    for (auto& [other, peer] : model_.peers) peer.link_rates.erase(id);
    checker_.remove_vm(id);
    events_.remove_vm(id);
    model_.directory.remove(id);
    platform_.remember(SavedDeparture{id});
    configs_.update_all();  // Another VM may have been waiting for its address.
    uplinks_.tables_changed();
    for (auto& [proxy, uplink] : uplinks_.all()) uplink.clients.vm_removed(id, name);
}

std::size_t Core::set_policy(policy::Policy policy) {
    const policy::Policy earlier = model_.directory.policy();
    const auto moved = leave_uplinks(policy);
    model_.directory.set_policy(std::move(policy));
    next_expiry_ = model_.directory.policy().next_expiry(platform_.policy_time());
    checker_.policy_changed(earlier);
    join_uplinks(moved);
    for (auto& [id, peer] : model_.peers) peer.config.clear();
    configs_.update_all();
    for (auto& [id, link] : model_.links) {
        if (link.is_proxied()) link_setup_.send_facts(link);
    }
    return review_.judge_again("a reload has withdrawn it");
}

void Core::set_host(Host host) {
    if (host == model_.directory.host()) return;
    model_.directory.set_host(std::move(host));
    configs_.update_all();
    uplinks_.tables_changed();
    review_.judge_again("the host's addresses have changed");
}

void Core::clock_moved() {
    const auto next = model_.directory.policy().next_expiry(platform_.policy_time());
    if (std::exchange(next_expiry_, next) == next) return;
    for (auto& [proxy, uplink] : uplinks_.all()) uplink.claims.policy_changed();
    uplinks_.tables_changed();
    review_.judge_again("a rule has expired");
}

void Core::start_ended(const std::string& vm, const std::string& failure) {
    for (auto& [proxy, uplink] : uplinks_.all())
        uplink.clients.on_demand().start_ended(vm, failure);
}

Result<> Core::receive(PeerId from, const Message& message) {
    const Peer& peer = model_.peers.at(from);
    // The channel stays open, as closing it would only make the module try again.
    if (peer.state == PeerState::incompatible) return {};
    if ((message.type() == CIRCUIT_MSG_HELLO) != (peer.state == PeerState::connecting)) {
        return violation("HELLO must be the first message, and come only once");
    }
    switch (message.type()) {
        case CIRCUIT_MSG_HELLO:
            return sessions_.on_hello(from, message.as<circuit_msg_hello>());
        case CIRCUIT_MSG_CONNECT:
            return on_connect(from, message);
        case CIRCUIT_MSG_LINK_OFFER:
            return link_setup_.on_link_offer(from, message.as<circuit_msg_link>());
        case CIRCUIT_MSG_LINK_READY:
            return link_setup_.on_link_ready(from, message.as<circuit_msg_status>().id);
        case CIRCUIT_MSG_LINK_FAILED:
            link_setup_.on_link_failed(from, message.as<circuit_msg_status>());
            return {};
        case CIRCUIT_MSG_CLOSED:
            closing_.on_closed(from, message.as<circuit_msg_status>());
            return {};
        case CIRCUIT_MSG_RESUME_LINK:
        case CIRCUIT_MSG_RESUME_CIRCUIT:
        case CIRCUIT_MSG_RESUME_END:
            return sessions_.on_resume(from, message);
        case CIRCUIT_MSG_USAGE:
            usage_.on_usage(from, message.as<circuit_msg_usage>());
            return {};
        case CIRCUIT_MSG_USAGE_END:
            usage_.on_usage_end(from, message.as<circuit_msg_status>().id);
            return {};
        default:
            return roles_.of(from).receive(from, message);
    }
}

void Core::settle() {
    for (const PeerId proxy : proxy_role_.take_changed_hosts()) {
        configs_.update_all();
        review_.judge_again("the network VM's addresses have changed", proxy);
    }
    uplinks_.settle();
    next_release_ = introductions_.queue().release();
}

bool Core::needs_ticks() const {
    return is_resuming() || !model_.unready_links.empty() || uplinks_.needs_ticks();
}

void Core::tick() {
    sessions_.tick();
    link_setup_.tick();
    uplinks_.tick();
}

// The old policy still holds here, which the port tables and the events need.
std::vector<PeerId> Core::leave_uplinks(const policy::Policy& next) {
    std::vector<PeerId> moved;
    for (const auto& [id, vm] : model_.directory.vms()) {
        if (next.settings_for(vm.name).uplink == vm.settings.uplink) continue;
        moved.push_back(id);
        if (Link* link = model_.link_between(id, vm.proxy))
            link_setup_.drop_link(*link, std::nullopt);
        uplinks_.of_vm(id).claims.remove_guest(id);
    }
    const auto kept = next.network_vms();
    for (const auto& [proxy, name] : model_.directory.network_vms()) {
        if (std::ranges::binary_search(kept, name)) continue;
        sessions_.end(proxy);
        uplinks_.remove(proxy);
        model_.peers.erase(proxy);
        introductions_.queue().remove_peer(proxy);
        proxy_role_.remove(proxy);
        events_.remove_vm(proxy);
        for (auto& [other, peer] : model_.peers) peer.link_rates.erase(proxy);
    }
    return moved;
}

// SHARES makes a guest repeat its claims, to the table that it is now in.
void Core::join_uplinks(const std::vector<PeerId>& moved) {
    for (const auto& [proxy, name] : model_.directory.network_vms()) uplinks_.add(proxy);
    for (auto& [proxy, uplink] : uplinks_.all()) {
        uplink.claims.policy_changed();
        uplink.firewall.policy_changed();
    }
    for (const PeerId id : moved) {
        const Peer& peer = model_.peers.at(id);
        if (peer.state == PeerState::ready && (peer.features & CIRCUIT_FEATURE_SHARES) != 0) {
            uplinks_.of_vm(id).claims.add_guest(id);
        }
    }
}

Result<> Core::on_connect(PeerId from, const Message& untrusted_message) {
    const auto untrusted_setup = untrusted_message.as<circuit_msg_setup>();
    if (untrusted_setup.id != 0 || untrusted_setup.link != 0) {
        return violation("CONNECT names a circuit or a link");
    }
    const auto setup = check_flow(untrusted_setup);
    if (!setup) return error_of(setup);
    roles_.of(from).on_connect(from, *setup, untrusted_message);
    return {};
}

}  // namespace circuit::control
