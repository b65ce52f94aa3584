// SPDX-License-Identifier: GPL-2.0-or-later
#include "operator/core/proxy_role.hpp"

#include <netinet/in.h>

#include <algorithm>

namespace circuit::control {

void ProxyRole::on_connect(PeerId from, const circuit_msg_setup& setup,
                           const Message& untrusted_message) {
    const auto untrusted_call = untrusted_message.as_extended<CallMessage>();
    const auto& tried = untrusted_call.tried;
    Call call{
        setup, untrusted_call.port, {tried.begin(), std::find(tried.begin(), tried.end(), 0)}};
    call.setup.flags = setup.protocol == IPPROTO_UDP ? CIRCUIT_SETUP_OUTSIDE : 0;
    call.setup.options = {};
    uplinks_.at(from).clients.place(std::move(call));
}

Result<> ProxyRole::receive(PeerId from, const Message& untrusted_message) {
    Uplink& uplink = uplinks_.at(from);
    switch (untrusted_message.type()) {
        case CIRCUIT_MSG_CLAIM:
            return violation("CLAIM came from a proxy");
        case msg_flow_query:
        case msg_dns_answer:
            return queries_.answer(from, untrusted_message);
        case msg_datagrams_dropped: {
            const auto dropped = untrusted_message.as<circuit_msg_usage>();
            const Link* link = model_.link_of(from, dropped.id);
            if (link != nullptr)
                model_.count(link->owner(), &Counters::datagrams_dropped, dropped.sent);
            return {};
        }
        case msg_link_behind:
            return {};
        case msg_calls_taken:
            introductions_.on_calls_taken(from, untrusted_message.as<circuit_msg_status>());
            return {};
        case msg_others_waiting: {
            const Link* link = model_.link_of(from, untrusted_message.as<circuit_msg_status>().id);
            if (link != nullptr && introductions_.are_others_waiting(link->owner())) {
                platform_.send_message(from, make_status(msg_others_waiting, link->id));
            }
            return {};
        }
        case msg_limit_reached:
            return reporter_.on_limit_reached(from, untrusted_message.as<circuit_msg_status>());
        case msg_port_result:
            uplink.claims.on_result(untrusted_message.as<circuit_msg_status>());
            return {};
        case msg_port_held:
            uplink.ports.on_held(untrusted_message.as<PortMessage>());
            return {};
        case msg_call_abandoned:
            uplink.clients.on_demand().abandon(untrusted_message.as<circuit_msg_status>().id);
            return {};
        case msg_table_result:
            uplink.firewall.on_result(untrusted_message.as<circuit_msg_status>());
            return {};
        case msg_table_counters:
            uplink.firewall.on_counters(untrusted_message.items<TableCounter>());
            return {};
        case msg_host_addresses:
            return on_host_addresses(from, untrusted_message);
        default:
            return violation("a message is not one for the operator");
    }
}

// New flows meet the addresses at once. Open ones are judged in settle(), once for many changes.
Result<> ProxyRole::on_host_addresses(PeerId from, const Message& untrusted_message) {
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
    if (model_.directory.set_remote_host(from, std::move(host))) changed_hosts_.insert(from);
    return {};
}

void ProxyRole::on_greeted(PeerId) {}

void ProxyRole::on_ready(PeerId id) {
    uplinks_.at(id).claims.proxy_connected();
    uplinks_.at(id).firewall.proxy_connected();
}

void ProxyRole::on_lost(PeerId id) {
    Uplink& uplink = uplinks_.at(id);
    model_.peers.at(id).clients_to_retry.clear();
    uplink.clients.on_demand().drop_all();
    uplink.claims.proxy_lost();
    uplink.firewall.proxy_lost();
}

}  // namespace circuit::control
