// SPDX-License-Identifier: GPL-2.0-or-later
// Peers: their coming and going, their greeting, and the dispatch of their messages.
#include "operator/switchboard.hpp"

#include <algorithm>

#include <fmt/core.h>

#include "circuit/policy/text.hpp"
#include "operator/limits.hpp"

namespace circuit::control {
namespace {

constexpr std::uint32_t features =
    CIRCUIT_FEATURE_UDP | CIRCUIT_FEATURE_SHARES | CIRCUIT_FEATURE_RESUME;

}  // namespace

Switchboard::Switchboard(Outlet& outlet) : outlet_(outlet) { add_uplink(proxy_peer); }

PeerId Switchboard::add_vm(std::uint16_t domid, std::string name) {
    const PeerId id = directory_.add(domid, std::move(name));
    peers_[id];
    send_configs();  // Its address may be a new VM range.
    tables_changed();
    return id;
}

void Switchboard::remove_vm(PeerId id) {
    outlet_.log(Level::info, describe(id) + " is gone");
    const std::string name = name_of(id);
    if (const auto proxy = directory_.proxy_in(name)) {
        // It may be awaited after a restart, or have calls waiting for it.
        part_with(*proxy);
        peers_.at(*proxy).state = PeerState::absent;
    }
    part_with(id);
    peers_.erase(id);
    calls_.remove_peer(id);
    for (auto& [other, peer] : peers_) peer.link_rates.erase(id);
    judge_.remove_vm(id);
    events_.remove_vm(id);
    directory_.remove(id);
    outlet_.remember(SavedDeparture{id});
    send_configs();  // Another VM may have been waiting for its address.
    tables_changed();
    for (auto& [proxy, uplink] : uplinks_) uplink.reception.vm_removed(id, name);
}

std::size_t Switchboard::set_policy(policy::Policy policy) {
    const policy::Policy earlier = directory_.policy();
    const auto moved = leave_uplinks(policy);
    directory_.set_policy(std::move(policy));
    next_expiry_ = directory_.policy().next_expiry(outlet_.policy_time());
    judge_.policy_changed(earlier);
    join_uplinks(moved);
    for (auto& [id, peer] : peers_) peer.config.clear();
    send_configs();
    for (auto& [id, link] : links_) {
        if (is_proxy(link.mapper())) send_facts(link);
    }
    return judge_again("a reload has withdrawn it");
}

void Switchboard::set_host(Host host) {
    if (host == directory_.host()) return;
    directory_.set_host(std::move(host));
    send_configs();
    tables_changed();
    judge_again("the host's addresses have changed");
}

void Switchboard::clock_moved() {
    const auto next = directory_.policy().next_expiry(outlet_.policy_time());
    if (std::exchange(next_expiry_, next) == next) return;
    for (auto& [proxy, uplink] : uplinks_) uplink.ports.policy_changed();
    tables_changed();
    judge_again("a rule has expired");
}

void Switchboard::channel_opened(PeerId id) {
    Peer& peer = peers_.at(id);
    peer.state = PeerState::connecting;
    peer.abi_version.reset();
}

void Switchboard::channel_closed(PeerId id, const Error& reason) {
    Peer& peer = peers_.at(id);
    if (peer.state == PeerState::ready) part_with(id);
    peer.state = reason.violation ? PeerState::quarantined : PeerState::absent;
    if (reason.violation && roll_.awaits(id)) part_with(id);
    peer.message = reason.to_string();
    peer.config.clear();
    peer.usage_request.reset();
    if (reason.violation) {
        report_violation(id, peer.message);
        warn(id, reason.what, "broke the protocol and lost its links: " + peer.message);
    } else if (peer.log.allows(reason.what, outlet_.now())) {
        outlet_.log(Level::info, fmt::format("{} has no channel: {}", describe(id), peer.message));
    }
}

Result<> Switchboard::receive(PeerId from, const Message& message) {
    Peer& peer = peers_.at(from);
    // The channel stays open, as closing it would only make the module try again.
    if (peer.state == PeerState::incompatible) return {};
    if ((message.type() == CIRCUIT_MSG_HELLO) != (peer.state == PeerState::connecting)) {
        return violation("HELLO must be the first message, and come only once");
    }
    switch (message.type()) {
        case CIRCUIT_MSG_HELLO:
            return on_hello(from, message.as<circuit_msg_hello>());
        case CIRCUIT_MSG_CONNECT:
            return on_connect(from, message);
        case CIRCUIT_MSG_CLAIM:
            return on_claim(from, message.as<circuit_msg_claim>());
        case CIRCUIT_MSG_LINK_OFFER:
            return on_link_offer(from, message.as<circuit_msg_link>());
        case CIRCUIT_MSG_LINK_READY:
            return on_link_ready(from, message.as<circuit_msg_status>().id);
        case CIRCUIT_MSG_LINK_FAILED:
            on_link_failed(from, message.as<circuit_msg_status>());
            return {};
        case CIRCUIT_MSG_CLOSED:
            on_closed(from, message.as<circuit_msg_status>());
            return {};
        case CIRCUIT_MSG_RESUME_LINK:
        case CIRCUIT_MSG_RESUME_CIRCUIT:
        case CIRCUIT_MSG_RESUME_END:
            return on_announcement(from, message);
        case CIRCUIT_MSG_USAGE:
            on_usage(from, message.as<circuit_msg_usage>());
            return {};
        case CIRCUIT_MSG_USAGE_END:
            if (peer.usage_request == message.as<circuit_msg_status>().id) {
                peer.usage_request.reset();
            }
            return {};
        default:
            break;
    }
    if (is_proxy(from)) return receive_from_proxy(from, message);
    return violation("a message is not one for the operator");
}

Result<> Switchboard::on_hello(PeerId from, const circuit_msg_hello& untrusted_hello) {
    Peer& peer = peers_.at(from);
    peer.abi_version = untrusted_hello.version;
    peer.features = untrusted_hello.features & (features | feature_call_window);

    auto welcome = make_message<circuit_msg_hello>(CIRCUIT_MSG_WELCOME);
    welcome.version = CIRCUIT_ABI_VERSION;
    welcome.features = features | peer.features;
    if (!roll_.awaits(from)) welcome.features &= ~CIRCUIT_FEATURE_RESUME;
    if (untrusted_hello.version != CIRCUIT_ABI_VERSION) {
        welcome.error = EPROTONOSUPPORT;
        send(from, welcome);
        if (roll_.awaits(from)) part_with(from);
        peer.state = PeerState::incompatible;
        peer.message = fmt::format("speaks ABI version {} and the operator {}; upgrade the older",
                                   untrusted_hello.version, CIRCUIT_ABI_VERSION);
        warn(from, "version", peer.message);
        return {};
    }

    ++progress_;
    outlet_.remember(SavedChannel{from, true});
    send(from, welcome);
    peer.state = PeerState::ready;
    peer.message.clear();
    if (peer.log.allows("ready", outlet_.now())) {
        outlet_.log(Level::info, describe(from) + " is connected");
    }
    if (!is_proxy(from)) {
        if ((peer.features & CIRCUIT_FEATURE_SHARES) != 0) {
            uplink_of(from).ports.add_guest(from);
        } else {
            uplink_of(from).ports.remove_guest(from);
        }
        send_config(from);
    }
    if (!roll_.awaits(from)) {
        on_ready(from);
    } else if ((peer.features & CIRCUIT_FEATURE_RESUME) == 0) {
        stop_waiting_for(from);
    }
    return {};
}

// The peer is greeted, and has no more to announce.
void Switchboard::on_ready(PeerId id) {
    for (const auto& [other, link] : peers_.at(id).links) request_offer_if_ready(links_.at(link));
    if (!is_proxy(id)) return;
    uplinks_.at(id).ports.proxy_connected();
    uplinks_.at(id).firewall.proxy_connected();
}

Result<> Switchboard::on_claim(PeerId from, const circuit_msg_claim& untrusted_claim) {
    if (is_proxy(from)) return violation("CLAIM came from a proxy");
    auto claimed = uplink_of(from).ports.on_claim(from, untrusted_claim);
    if (claimed && untrusted_claim.state == CIRCUIT_CLAIM_SERVING) {
        uplink_of(from).reception.listener_appeared(from);
    }
    return claimed;
}

// Lets go of all that lasts only as long as the peer's channel.
void Switchboard::part_with(PeerId id) {
    outlet_.remember(SavedChannel{id, false});
    roll_.remove_all_of(id);
    for (Pairing& pairing : roll_.finish(id)) reconcile(std::move(pairing));
    drop_links_of(id);
    calls_.drop_refusals_of(id);
    peers_.at(id).renumbered.clear();
    if (!is_proxy(id)) return uplink_of(id).ports.remove_guest(id);
    Uplink& uplink = uplinks_.at(id);
    uplink.redial.clear();
    uplink.reception.proxy_lost();
    uplink.ports.proxy_lost();
    uplink.firewall.proxy_lost();
}

void Switchboard::settle() {
    for (const PeerId proxy : std::exchange(changed_hosts_, {})) {
        send_configs();
        judge_again("the network VM's addresses have changed", proxy);
    }
    for (auto& [proxy, uplink] : uplinks_) {
        for (Call& call : std::exchange(uplink.redial, {})) uplink.reception.place(std::move(call));
        uplink.firewall.settle();
    }
    next_release_ = calls_.release();
}

bool Switchboard::unsettled() const {
    return std::ranges::any_of(uplinks_, [](const auto& one) {
        return !one.second.redial.empty() || one.second.firewall.unsettled();
    });
}

bool Switchboard::needs_ticks() const {
    return is_resuming() || !unready_links_.empty() ||
           std::ranges::any_of(uplinks_, [](const auto& one) {
               const Uplink& uplink = one.second;
               return uplink.ports.needs_ticks() || uplink.reception.needs_ticks() ||
                      uplink.firewall.needs_ticks();
           });
}

void Switchboard::tick() {
    tick_roll_call();
    tick_links();
    for (auto& [proxy, uplink] : uplinks_) {
        uplink.ports.tick();
        uplink.reception.tick();
        uplink.firewall.tick();
    }
}

void Switchboard::send_config(PeerId id) {
    Peer& peer = peers_.at(id);
    auto settings = directory_.settings_of(id);
    const std::size_t wanted = settings.size();
    if (wanted > CIRCUIT_SETTINGS_MAX) settings.resize(CIRCUIT_SETTINGS_MAX);

    auto bytes = counted_message(CIRCUIT_MSG_CONFIG, settings);
    if (bytes == peer.config) return;
    peer.config = std::move(bytes);
    outlet_.send(id, peer.config);

    if (settings.empty()) {
        warn(id, "address", "has no address: " + directory_.vms().at(id).address_error);
    } else if (wanted > settings.size()) {
        warn(id, "settings",
             fmt::format("gets only {} of its {} addresses, DNS servers, routes and VM ranges",
                         settings.size(), wanted));
    }
}

void Switchboard::send_configs() {
    remember_vms();
    for (const auto& [id, peer] : peers_) {
        if (!is_proxy(id) && peer.state == PeerState::ready) send_config(id);
    }
}

void Switchboard::count(PeerId id, std::uint64_t Counters::*counter, std::uint64_t amount) {
    peers_.at(id).counters.*counter += amount;
    totals_.*counter += amount;
}

// This is only the reporter's word, so it costs the accused nothing but the count.
void Switchboard::count_reported_violation(PeerId reporter, PeerId accused) {
    count(accused, &Counters::violations);
    events_.add({reporter}, {EventKind::violation, culprit(accused), std::nullopt, "",
                             "reported by " + describe(reporter)});
    warn(reporter, "accusation", fmt::format("says that {} broke the protocol", describe(accused)));
}

// An offender that leaves before the report comes can no longer be named, but still counts.
void Switchboard::count_late_violation(const circuit_msg_status& untrusted_status) {
    if ((untrusted_status.flags & CIRCUIT_STATUS_VIOLATION) != 0) ++totals_.violations;
}

void Switchboard::warn(PeerId about, const char* topic, const std::string& text) {
    if (peers_.at(about).log.allows(topic, outlet_.now())) {
        outlet_.log(Level::warning, fmt::format("{} {}", describe(about), text));
    }
}

void Switchboard::report(const Circuit& circuit, EventKind kind, std::string message,
                         std::string rule) {
    events_.add({circuit.owner(), is_proxy(circuit.caller)},
                flow_event(kind, parties(circuit.caller, circuit.callee, circuit.setup),
                           std::move(message), std::move(rule)));
}

void Switchboard::report_violation(PeerId offender, std::string message) {
    count(offender, &Counters::violations);
    events_.add({offender},
                {EventKind::violation, culprit(offender), std::nullopt, "", std::move(message)});
}

Parties Switchboard::parties(PeerId caller, std::optional<PeerId> callee,
                             const circuit_msg_setup& setup) const {
    const auto party = [&](PeerId id, const circuit_endpoint& endpoint) -> Party {
        if (is_proxy(id) && (setup.flags & CIRCUIT_SETUP_OUTSIDE) != 0) return {};
        return {name_of(id), Endpoint::from_abi(endpoint)};
    };
    return {protocol_of(setup.protocol), party(caller, setup.source),
            party(callee.value_or(proxy_peer), setup.destination)};
}

std::string Switchboard::name_of(PeerId id) const {
    return is_proxy(id) ? "" : directory_.vms().at(id).name;
}

std::string Switchboard::culprit(PeerId id) const {
    return is_proxy(id) && id != proxy_peer ? directory_.network_vms().at(id) : name_of(id);
}

std::string Switchboard::describe(PeerId id) const {
    if (id == proxy_peer) return "the proxy";
    if (is_proxy(id)) return "the proxy in VM " + policy::quote(directory_.network_vms().at(id));
    const Vm& vm = directory_.vms().at(id);
    return fmt::format("VM {} (domain {})", policy::quote(vm.name), vm.domid);
}

}  // namespace circuit::control
