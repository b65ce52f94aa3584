// SPDX-License-Identifier: GPL-2.0-or-later
#include "operator/ports/port_table.hpp"

#include <algorithm>

#include <fmt/core.h>

#include "operator/model/limits.hpp"

namespace circuit::control {

const SharedPort* PortTable::find(PortId untrusted_id) const {
    const auto found = by_id_.find(untrusted_id);
    return found == by_id_.end() ? nullptr : &ports_.at(found->second);
}

const policy::Share& PortTable::share_of(const SharedPort& port) const {
    return directory_.policy().shares().at(port.share);
}

GuestPort PortTable::guest_port(const SharedPort& port) const {
    return {port.place.protocol, share_of(port).guest_port(port.place.endpoint.port)};
}

std::span<const PeerId> PortTable::holders(const SharedPort& port) const {
    const std::span<const PeerId> all = port.claimants;
    return all.empty() || share_of(port).mode == policy::ShareMode::balanced ? all : all.first(1);
}

bool PortTable::serves(PeerId vm, const SharedPort& port) { return port.listeners.at(vm).serving; }

std::uint32_t PortTable::families(PeerId vm, const SharedPort& port) {
    const auto listener = port.listeners.find(vm);
    return listener == port.listeners.end() ? 0 : listener->second.families;
}

bool PortTable::lacks_family_of(const Address& client, PeerId vm, const SharedPort& port) {
    return families(vm, port) == (client.is_v4() ? CIRCUIT_CLAIM_IPV6 : CIRCUIT_CLAIM_IPV4);
}

bool PortTable::may_hold(const HostPort& place) const {
    const auto is_same = [&](const HostPort& other) {
        return other.protocol == place.protocol && other.endpoint.port == place.endpoint.port;
    };
    for (auto next = ports_.lower_bound({place.protocol, {Address(), place.endpoint.port}});
         next != ports_.end() && is_same(next->first); ++next) {
        const bool overlaps =
            next->first == place || next->first.on_every_address() || place.on_every_address();
        if (overlaps && next->second.error == 0) return true;
    }
    return false;
}

std::string PortTable::trouble(const SharedPort& port) {
    if (port.error == EADDRINUSE) return "the host already uses " + port.place.to_string();
    return fmt::format("the proxy cannot open {}: {}", port.place.to_string(),
                       std::generic_category().message(port.error));
}

SharedPort& PortTable::add_port(const PortTarget& target) {
    SharedPort& port = ports_[target.place];
    port.place = target.place;
    port.share = target.share;
    return port;
}

// As with the proxy's limits, a VM gets no more of the total than it leaves free.
bool PortTable::may_add_port(PeerId vm) const {
    const auto found = sockets_.find(vm);
    const std::size_t held = found == sockets_.end() ? 0 : found->second;
    return held < limits::ports_per_vm && ports_.size() + held < limits::ports;
}

void PortTable::charge(SharedPort& port, PeerId payer) {
    if (port.payer != proxy_peer && --sockets_.at(port.payer) == 0) sockets_.erase(port.payer);
    port.payer = payer;
    if (payer != proxy_peer) ++sockets_[payer];
}

void PortTable::follow(SharedPort& port, bool try_again) {
    if (port.place.protocol == Protocol::tcp) ++version_;
    if (!port.reserved && port.claimants.empty()) {
        if (!port.asking) erase(port);
        return;
    }
    charge(port, port.reserved ? proxy_peer : port.claimants.front());
    if (!proxy_ready_ || port.asking || (port.error != 0 && !try_again)) return;

    if (port.id == 0) {
        port.id = ++last_id_;
        by_id_.emplace(port.id, port.place);
    }
    const PortMessage message = describe(port);
    if (port.told && std::memcmp(&*port.told, &message, sizeof(message)) == 0) return;
    port.told = message;
    port.asking = true;
    platform_.send(proxy_, bytes_of(message));
}

void PortTable::follow_all() {
    for (auto next = ports_.begin(); next != ports_.end();) follow((next++)->second, true);
}

std::optional<PortTable::Outcome> PortTable::on_result(const circuit_msg_status& untrusted_result) {
    const SharedPort* found = find(untrusted_result.id);
    if (found == nullptr || !found->asking) return std::nullopt;
    SharedPort& port = ports_.at(found->place);
    const int earlier_error = std::exchange(port.error, static_cast<int>(untrusted_result.error));
    port.asking = false;
    port.open = port.error == 0;
    if (port.open) {
        failed_.erase(port.place);
    } else {
        forget_socket(port);
        failed_.insert(port.place);
    }

    const auto claimants = port.claimants;
    if (claimants.empty() && !port.reserved) {
        follow(port);
        return std::nullopt;
    }
    if (!port.open && port.error != earlier_error) {
        Event event{EventKind::refuse};
        if (!claimants.empty()) event.vm = directory_.vms().at(claimants.front()).name;
        event.message = share_of(port).location.diagnose(trouble(port)).to_string();
        event.to_journal = true;
        events_.add({port.payer == proxy_peer ? proxy_ : port.payer}, std::move(event));
    }
    const GuestPort claimed = guest_port(port);
    follow(port);
    return Outcome{claimants, claimed};
}

void PortTable::on_held(const PortMessage& untrusted_port) {
    const bool everywhere = (untrusted_port.flags & port_every_address) != 0;
    const HostPort place{
        protocol_of(untrusted_port.protocol),
        {everywhere ? Address() : Address(untrusted_port.address), untrusted_port.port}};
    const auto found = ports_.find(place);
    last_id_ = std::max(last_id_, std::min(untrusted_port.id, limits::port_id_max));
    if (proxy_ready_ || found == ports_.end() || found->second.id != 0 || untrusted_port.id == 0 ||
        untrusted_port.id > last_id_ || !by_id_.emplace(untrusted_port.id, place).second) {
        platform_.send(proxy_, bytes_of(make_status(msg_port_close, untrusted_port.id)));
        return;
    }
    SharedPort& port = found->second;
    port.id = untrusted_port.id;
    port.told = untrusted_port;
    port.told->header.type = msg_port_open;
    port.open = true;
}

void PortTable::tick() {
    if (!proxy_ready_ || failed_.empty() || ++ticks_ < limits::port_retry_ticks) return;
    ticks_ = 0;
    for (const HostPort& place : std::set(failed_)) follow(ports_.at(place), true);
}

void PortTable::erase(SharedPort& port) {
    if (port.id != 0) platform_.send(proxy_, bytes_of(make_status(msg_port_close, port.id)));
    forget_socket(port);
    charge(port, proxy_peer);
    const HostPort place = port.place;
    failed_.erase(place);
    ports_.erase(place);
}

void PortTable::forget_socket(SharedPort& port) {
    by_id_.erase(std::exchange(port.id, 0));
    port.told.reset();
    port.asking = port.open = false;
}

PortMessage PortTable::describe(const SharedPort& port) const {
    const policy::Share& share = share_of(port);
    const auto vms = holders(port);
    auto message = make_message<PortMessage>(msg_port_open);
    message.id = port.id;
    message.address = port.place.endpoint.address.bytes();
    message.port = port.place.endpoint.port;
    message.protocol = number_of(port.place.protocol);
    if (port.place.on_every_address()) message.flags |= port_every_address;

    const bool tcp = port.place.protocol == Protocol::tcp;
    if ((tcp && share.start_on_demand) ||
        std::any_of(vms.begin(), vms.end(), [&](PeerId vm) { return serves(vm, port); })) {
        message.flags |= port_serving;
    }
    if (vms.empty() || share.mode == policy::ShareMode::balanced) return message;
    message.mark = directory_.vms().at(vms.front()).mark;
    if (!tcp) {
        message.holder = vms.front();
        message.guest_port = guest_port(port).second;
    }
    return message;
}

void PortTable::reserve_ports() {
    for (auto& [place, port] : ports_) port.reserved = false;
    const auto reserved = reserved_ports(directory_.policy(), proxy_);
    for (std::size_t share = 0; share < reserved.size(); ++share) {
        for (const HostPort& place : reserved[share]) add_port({place, share}).reserved = true;
    }
}

void PortTable::close_unused() {
    for (auto next = ports_.begin(); next != ports_.end();) {
        SharedPort& port = (next++)->second;
        if (!port.reserved && port.claimants.empty()) erase(port);
    }
}

void PortTable::proxy_connected() {
    proxy_ready_ = true;
    follow_all();
}

void PortTable::proxy_lost() {
    proxy_ready_ = false;
    for (auto& [place, port] : ports_) forget_socket(port);
    follow_all();
}

}  // namespace circuit::control
