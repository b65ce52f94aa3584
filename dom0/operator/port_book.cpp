// SPDX-License-Identifier: GPL-2.0-or-later
// The proxy's sockets, which follow the policy and the claims.
#include "operator/port_book.hpp"

#include <algorithm>

#include <fmt/core.h>

#include "operator/limits.hpp"

namespace circuit::control {

void PortBook::policy_changed() {
    for (auto& [place, port] : ports_) port.reserved = false;
    const auto reserved = reserved_ports(directory_.policy(), proxy_);
    for (std::size_t share = 0; share < reserved.size(); ++share) {
        for (const HostPort& place : reserved[share]) add_port({place, share}).reserved = true;
    }
    for (auto& [vm, guest] : guests_) {
        list_shares(vm, guest, false);
        leave_refused(vm, guest);
    }
    // Before any is opened, since a port may be moving from one address to all of them.
    for (auto next = ports_.begin(); next != ports_.end();) {
        SharedPort& port = (next++)->second;
        if (!port.reserved && port.claimants.empty()) erase(port);
    }
    for (const auto& [vm, guest] : guests_) {
        for (const auto& [port, claim] : guest.claims) {
            static_cast<void>(join_all(Occasion::again, vm, port));
        }
    }
    follow_all();
}

void PortBook::proxy_connected() {
    proxy_ready_ = true;
    follow_all();
}

void PortBook::proxy_lost() {
    proxy_ready_ = false;
    for (auto& [place, port] : ports_) forget_socket(port);
    follow_all();
}

void PortBook::follow_all() {
    for (auto next = ports_.begin(); next != ports_.end();) follow((next++)->second, true);
    for (auto& [vm, guest] : guests_) {
        for (auto next = guest.claims.begin(); next != guest.claims.end();) {
            answer_if_settled(vm, (next++)->first);
        }
    }
}

SharedPort& PortBook::add_port(const Target& target) {
    SharedPort& port = ports_[target.place];
    port.place = target.place;
    port.share = target.share;
    return port;
}

// As with the proxy's limits, a VM gets no more of the total than it leaves free.
bool PortBook::may_add_port(PeerId vm) const {
    const auto found = sockets_.find(vm);
    const std::size_t held = found == sockets_.end() ? 0 : found->second;
    return held < limits::ports_per_vm && ports_.size() + held < limits::ports;
}

void PortBook::charge(SharedPort& port, PeerId payer) {
    if (port.payer != proxy_peer && --sockets_.at(port.payer) == 0) sockets_.erase(port.payer);
    port.payer = payer;
    if (payer != proxy_peer) ++sockets_[payer];
}

void PortBook::follow(SharedPort& port, bool try_again) {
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
    outlet_.send(proxy_, bytes_of(message));
}

void PortBook::erase(SharedPort& port) {
    if (port.id != 0) outlet_.send(proxy_, bytes_of(make_status(msg_port_close, port.id)));
    forget_socket(port);
    charge(port, proxy_peer);
    const HostPort place = port.place;
    failed_.erase(place);
    ports_.erase(place);
}

void PortBook::forget_socket(SharedPort& port) {
    by_id_.erase(std::exchange(port.id, 0));
    port.told.reset();
    port.asking = port.open = false;
}

PortMessage PortBook::describe(const SharedPort& port) const {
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

void PortBook::on_result(const circuit_msg_status& untrusted_result) {
    const SharedPort* found = find(untrusted_result.id);
    if (found == nullptr || !found->asking) return;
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
    if (claimants.empty() && !port.reserved) return follow(port);
    if (!port.open && port.error != earlier_error) {
        Event event{EventKind::refuse};
        if (!claimants.empty()) event.vm = directory_.vms().at(claimants.front()).name;
        event.message = share_of(port).location.diagnose(trouble(port)).to_string();
        event.to_journal = true;
        events_.add({port.payer == proxy_peer ? proxy_ : port.payer}, std::move(event));
    }
    const GuestPort claimed = guest_port(port);
    follow(port);
    for (const PeerId vm : claimants) answer_if_settled(vm, claimed);
}

void PortBook::tick() {
    tick_inherited_claims();
    if (!proxy_ready_ || failed_.empty() || ++ticks_ < limits::port_retry_ticks) return;
    ticks_ = 0;
    for (const HostPort& place : std::set(failed_)) follow(ports_.at(place), true);
}

const SharedPort* PortBook::find(PortId untrusted_id) const {
    const auto found = by_id_.find(untrusted_id);
    return found == by_id_.end() ? nullptr : &ports_.at(found->second);
}

const policy::Share& PortBook::share_of(const SharedPort& port) const {
    return directory_.policy().shares().at(port.share);
}

PortBook::GuestPort PortBook::guest_port(const SharedPort& port) const {
    return {port.place.protocol, share_of(port).guest_port(port.place.endpoint.port)};
}

std::span<const PeerId> PortBook::holders(const SharedPort& port) const {
    const std::span<const PeerId> all = port.claimants;
    return all.empty() || share_of(port).mode == policy::ShareMode::balanced ? all : all.first(1);
}

bool PortBook::serves(PeerId vm, const SharedPort& port) const {
    return guests_.at(vm).claims.at(guest_port(port)).serving;
}

std::uint32_t PortBook::families(PeerId vm, const SharedPort& port) const {
    if (std::ranges::count(port.claimants, vm) == 0) return 0;
    return guests_.at(vm).claims.at(guest_port(port)).families;
}

bool PortBook::lacks_family_of(const Address& client, PeerId vm, const SharedPort& port) const {
    return families(vm, port) == (client.is_v4() ? CIRCUIT_CLAIM_IPV6 : CIRCUIT_CLAIM_IPV4);
}

bool PortBook::may_hold(const HostPort& place) const {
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

std::string PortBook::trouble(const SharedPort& port) {
    if (port.error == EADDRINUSE) return "the host already uses " + port.place.to_string();
    return fmt::format("the proxy cannot open {}: {}", port.place.to_string(),
                       std::generic_category().message(port.error));
}

}  // namespace circuit::control
