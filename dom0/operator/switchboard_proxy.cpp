// SPDX-License-Identifier: GPL-2.0-or-later
// What only the proxy says, or is told: clients of shared ports, UDP peers and DNS answers.
#include <algorithm>

#include "operator/limits.hpp"
#include "operator/switchboard.hpp"

namespace circuit::control {

using policy::Verdict;

Result<> Switchboard::receive_from_proxy(PeerId from, const Message& message) {
    Uplink& uplink = uplinks_.at(from);
    switch (message.type()) {
        case msg_flow_query:
            if (!roll_.hold_question(from, message.as<FlowMessage>().link, message.bytes())) {
                on_flow_query(from, message.as<FlowMessage>());
            }
            return {};
        case msg_datagrams_dropped: {
            const auto dropped = message.as<circuit_msg_usage>();
            const Link* link = link_of(from, dropped.id);
            if (link != nullptr) count(link->owner(), &Counters::datagrams_dropped, dropped.sent);
            return {};
        }
        case msg_link_behind:
            return {};
        case msg_calls_taken:
            on_calls_taken(from, message.as<circuit_msg_status>());
            return {};
        case msg_others_waiting: {
            const Link* link = link_of(from, message.as<circuit_msg_status>().id);
            if (link != nullptr && are_others_waiting(link->owner())) {
                send(from, make_status(msg_others_waiting, link->id));
            }
            return {};
        }
        case msg_limit_reached:
            return on_limit_reached(from, message.as<circuit_msg_status>());
        case msg_port_result:
            uplink.ports.on_result(message.as<circuit_msg_status>());
            return {};
        case msg_port_held:
            uplink.ports.on_held(message.as<PortMessage>());
            return {};
        case msg_call_abandoned:
            uplink.reception.abandon(message.as<circuit_msg_status>().id);
            return {};
        case msg_table_result:
            uplink.firewall.on_result(message.as<circuit_msg_status>());
            return {};
        case msg_table_counters:
            uplink.firewall.on_counters(message.items<TableCounter>());
            return {};
        case msg_dns_answer:
            return on_dns_answer(from, message);
        case msg_host_addresses:
            return on_host_addresses(from, message);
        default:
            return violation("a message is not one for the operator");
    }
}

void Switchboard::on_call(PeerId from, const circuit_msg_setup& setup,
                          const CallMessage& untrusted_call) {
    const auto& tried = untrusted_call.tried;
    Call call{
        setup, untrusted_call.port, {tried.begin(), std::find(tried.begin(), tried.end(), 0)}};
    call.setup.flags = setup.protocol == IPPROTO_UDP ? CIRCUIT_SETUP_OUTSIDE : 0;
    call.setup.options = {};
    uplinks_.at(from).reception.place(std::move(call));
}

bool Switchboard::has_room_for_client(PeerId vm) const {
    const auto& links = peers_.at(vm).links;
    const auto link = links.find(proxy_of(vm));
    if (link == links.end()) return true;
    const Link::End& end = links_.at(link->second).ends[CIRCUIT_MAPPER];
    return end.open_calls.size() + end.closing_calls.size() < limits::clients_per_vm;
}

void Switchboard::put_through(const Call& call, PeerId vm, const Endpoint& destination,
                              policy::Decision decision) {
    const PeerId proxy = proxy_of(vm);
    circuit_msg_setup setup = call.setup;
    setup.destination = destination.to_abi();
    if (const auto error = obstacle(proxy, vm, setup)) {
        count(proxy, &Counters::refused);
        events_.add({vm, true},
                    flow_event(EventKind::refuse, parties(proxy, vm, setup), error->what));
        return reject(proxy, setup, error->code);
    }
    const char* limit =
        has_room_for_client(vm) ? exceeded_line_limit(proxy, vm) : "outside clients per VM";
    if (limit != nullptr) return turn_away(proxy, vm, setup, limit);
    admit(proxy, vm, setup, {std::move(decision), vm}, std::make_unique<Call>(call));
}

void Switchboard::on_flow_query(PeerId from, const FlowMessage& untrusted_query) {
    const Occasion occasion =
        (untrusted_query.flags & flow_again) != 0 ? Occasion::again : Occasion::first;
    FlowVerdict verdict = FlowVerdict::reject;
    const Circuit* circuit = circuit_of(from, untrusted_query.id);
    if (circuit != nullptr && circuit->serves_many_peers() && !circuit->killed) {
        verdict = (untrusted_query.flags & flow_inbound) != 0
                      ? flow_verdict(uplinks_.at(from).reception.judge_datagram(
                            occasion, circuit->owner(), untrusted_query, latest_change_))
                      : judge_peer(occasion, *circuit, Endpoint::from_abi(untrusted_query.peer));
    }
    FlowMessage answer = untrusted_query;
    answer.header.type = msg_flow_verdict;
    answer.verdict = verdict;
    send(from, answer);
}

// For a peer that the VM sends to first.
FlowVerdict Switchboard::judge_peer(Occasion occasion, const Circuit& circuit,
                                    const Endpoint& peer) {
    const PeerId vm = circuit.owner();
    const Endpoint source{source_toward(circuit, peer.address), circuit.owner_endpoint().port};
    // What is meant for a VM never leaves the host.
    const auto holder = directory_.holder_of(peer.address);
    const Ruling ruling = holder
                              ? Ruling{{Verdict::reject, "builtin:vm-range"}, holder}
                              : judge_.outgoing(occasion, vm, Protocol::udp, source.address, peer);
    const policy::Decision& decision = ruling.decision;

    const auto flow = [&] {
        return Parties{Protocol::udp,
                       {name_of(vm), source},
                       {std::string(directory_.name_at(peer.address)), peer}};
    };
    if (occasion == Occasion::first) {
        count(vm, counter_for(decision.verdict));
        if (is_noteworthy(decision)) events_.add({vm}, verdict_event(decision, flow()));
    } else if (decision.verdict != Verdict::accept) {
        events_.add({vm}, flow_event(EventKind::reset, flow(), latest_change_, decision.rule));
    }
    if (ruling.callee || decision.verdict != Verdict::accept) return flow_verdict(decision.verdict);
    if (occasion == Occasion::first) {
        count(vm, &Counters::refused);
        events_.add({vm},
                    flow_event(EventKind::refuse, flow(), directory_.why_vacant(peer.address)));
    }
    return FlowVerdict::unreachable;
}

// A dual-stack socket has one circuit for both families.
Address Switchboard::source_toward(const Circuit& circuit, const Address& peer) const {
    const Address own = circuit.owner_endpoint().address;
    if (own.is_v4() == peer.is_v4()) return own;
    return address_toward(directory_.vms().at(circuit.owner()).addresses, peer, false)
        .value_or(own);
}

Result<> Switchboard::on_dns_answer(PeerId from, const Message& untrusted_message) {
    const auto answer = DnsAnswer::decode(untrusted_message);
    if (!answer) return error_of(answer);
    if (roll_.hold_question(from, answer->link, untrusted_message.bytes())) return {};

    const Circuit* circuit = circuit_of(from, answer->id);
    if (circuit != nullptr && !circuit->killed &&
        (circuit->serves_many_peers() ||
         (!circuit->call &&
          Endpoint::from_abi(circuit->setup.destination).address == answer->server))) {
        judge_.note_answer(circuit->owner(), protocol_of(circuit->setup.protocol),
                           source_toward(*circuit, answer->server), *answer);
    }
    auto noted = make_message<DnsNoted>(msg_dns_noted);
    noted.id = answer->id;
    noted.link = answer->link;
    send(from, noted);
    return {};
}

void Switchboard::send_facts(Link& link) {
    if (link.state < LinkState::attachment) return;
    const Vm& vm = directory_.vms().at(link.owner());
    auto facts = make_message<LinkFacts>(msg_link_facts);
    facts.link = link.id;
    facts.vm = link.owner();
    facts.bandwidth = vm.settings.limits.bandwidth.value_or(0);
    facts.mark = vm.mark;
    facts.flags = directory_.policy().uses_names() ? link_reports_dns : 0;
    if (std::memcmp(&facts, &link.facts, sizeof(facts)) == 0) return;
    link.facts = facts;
    send(link.mapper(), facts);
}

}  // namespace circuit::control
