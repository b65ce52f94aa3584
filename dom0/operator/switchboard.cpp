// SPDX-License-Identifier: GPL-2.0-or-later
// Peers: their coming and going, their greeting, and the dispatch of their messages.
#include "operator/switchboard.hpp"

#include <fmt/core.h>

#include "circuit/policy/text.hpp"

namespace circuit::control {

Switchboard::Switchboard(Outlet& outlet) : outlet_(outlet) { peers_[proxy_peer]; }

PeerId Switchboard::add_vm(std::uint16_t domid, std::string name) {
    const PeerId id = directory_.add(domid, std::move(name));
    peers_[id];
    send_configs();  // Its address may be a new VM range.
    return id;
}

void Switchboard::remove_vm(PeerId id) {
    outlet_.log(Level::info, describe(id) + " is gone");
    drop_links_of(id);
    peers_.erase(id);
    for (auto& [other, peer] : peers_) peer.link_rates.erase(id);
    directory_.remove(id);
    send_configs();  // Another VM may have been waiting for its address.
}

void Switchboard::set_policy(policy::Policy policy) {
    directory_.set_policy(std::move(policy));
    for (auto& [id, peer] : peers_) peer.config.clear();
    send_configs();
    judge_again();
}

void Switchboard::set_host(Host host) {
    if (host == directory_.host()) return;
    directory_.set_host(std::move(host));
    send_configs();
    judge_again();
}

void Switchboard::channel_opened(PeerId id) {
    Peer& peer = peers_.at(id);
    peer.state = PeerState::connecting;
    peer.abi_version.reset();
}

void Switchboard::channel_closed(PeerId id, const Error& reason) {
    Peer& peer = peers_.at(id);
    if (peer.state == PeerState::ready) drop_links_of(id);
    peer.state = reason.violation ? PeerState::quarantined : PeerState::absent;
    peer.message = reason.to_string();
    peer.config.clear();
    peer.usage_request.reset();
    if (reason.violation) {
        count(id, &Counters::violations);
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
            return on_connect(from, message.as<circuit_msg_setup>());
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
        case CIRCUIT_MSG_USAGE:
            on_usage(from, message.as<circuit_msg_usage>());
            return {};
        case CIRCUIT_MSG_USAGE_END:
            if (peer.usage_request == message.as<circuit_msg_status>().id) {
                peer.usage_request.reset();
            }
            return {};
        case msg_flow_query:
            if (from != proxy_peer) break;
            on_flow_query(message.as<FlowMessage>());
            return {};
        case msg_datagrams_dropped: {
            if (from != proxy_peer) break;
            const auto report = message.as<circuit_msg_usage>();
            const Link* link = link_of(from, report.id);
            if (link != nullptr) count(link->owner(), &Counters::datagrams_dropped, report.sent);
            return {};
        }
        default:
            break;
    }
    return violation("a message is not one for the operator");
}

Result<> Switchboard::on_hello(PeerId from, const circuit_msg_hello& untrusted_hello) {
    Peer& peer = peers_.at(from);
    peer.abi_version = untrusted_hello.version;
    peer.features = untrusted_hello.features & CIRCUIT_FEATURE_UDP;

    auto welcome = make_message<circuit_msg_hello>(CIRCUIT_MSG_WELCOME);
    welcome.version = CIRCUIT_ABI_VERSION;
    welcome.features = CIRCUIT_FEATURE_UDP;
    if (untrusted_hello.version != CIRCUIT_ABI_VERSION) {
        welcome.error = EPROTONOSUPPORT;
        send(from, welcome);
        peer.state = PeerState::incompatible;
        peer.message = fmt::format("speaks ABI version {} and the operator {}; upgrade the older",
                                   untrusted_hello.version, CIRCUIT_ABI_VERSION);
        warn(from, "version", peer.message);
        return {};
    }

    send(from, welcome);
    peer.state = PeerState::ready;
    peer.message.clear();
    if (peer.log.allows("ready", outlet_.now())) {
        outlet_.log(Level::info, describe(from) + " is connected");
    }
    if (from == proxy_peer) {
        for (const auto& [vm, link] : peer.links) request_offer(links_.at(link));
    } else {
        send_config(from);
    }
    return {};
}

void Switchboard::send_config(PeerId id) {
    Peer& peer = peers_.at(id);
    auto settings = directory_.settings_of(id);
    const std::size_t wanted = settings.size();
    if (wanted > CIRCUIT_SETTINGS_MAX) settings.resize(CIRCUIT_SETTINGS_MAX);

    auto config = make_message<circuit_msg_config>(CIRCUIT_MSG_CONFIG);
    config.count = settings.size();
    config.header.length += settings.size() * sizeof(circuit_setting);
    std::vector<std::uint8_t> bytes(config.header.length);
    auto out = std::copy_n(bytes_of(config).begin(), sizeof(config), bytes.begin());
    for (const auto& setting : settings) {
        out = std::copy_n(bytes_of(setting).begin(), sizeof(setting), out);
    }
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
    for (const auto& [id, peer] : peers_) {
        if (id != proxy_peer && peer.state == PeerState::ready) send_config(id);
    }
}

void Switchboard::count(PeerId id, std::uint64_t Counters::*counter, std::uint64_t amount) {
    peers_.at(id).counters.*counter += amount;
    totals_.*counter += amount;
}

// This is only the reporter's word, so it costs the accused nothing but the count.
void Switchboard::count_reported_violation(PeerId reporter, PeerId accused) {
    count(accused, &Counters::violations);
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

std::string Switchboard::describe(PeerId id) const {
    if (id == proxy_peer) return "the proxy";
    const Vm& vm = directory_.vms().at(id);
    return fmt::format("VM {} (domain {})", policy::quote(vm.name), vm.domid);
}

}  // namespace circuit::control
