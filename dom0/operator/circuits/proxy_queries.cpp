// SPDX-License-Identifier: GPL-2.0-or-later
#include "operator/circuits/proxy_queries.hpp"

namespace circuit::control {
namespace {

using policy::Verdict;

}  // namespace

void ProxyQueries::on_flow_query(PeerId from, const FlowMessage& untrusted_query) {
    const Check check = (untrusted_query.flags & flow_again) != 0 ? Check::again : Check::first;
    FlowVerdict verdict = FlowVerdict::reject;
    const Circuit* circuit = model_.circuit_of(from, untrusted_query.id);
    if (circuit != nullptr && circuit->serves_many_peers() && !circuit->killed) {
        verdict = (untrusted_query.flags & flow_inbound) != 0
                      ? flow_verdict(uplinks_.at(from).clients.judge_datagram(
                            check, circuit->owner(), untrusted_query, model_.latest_change))
                      : judge_peer(check, *circuit, Endpoint::from_abi(untrusted_query.peer));
    }
    FlowMessage answer = untrusted_query;
    answer.header.type = msg_flow_verdict;
    answer.verdict = verdict;
    platform_.send_message(from, answer);
}

// For a peer that the VM sends to first.
FlowVerdict ProxyQueries::judge_peer(Check check, const Circuit& circuit, const Endpoint& peer) {
    const PeerId vm = circuit.owner();
    const Endpoint source{source_toward(circuit, peer.address), circuit.owner_endpoint().port};
    // What is meant for a VM never leaves the host.
    const auto holder = model_.directory.holder_of(peer.address);
    const Ruling ruling = holder
                              ? Ruling{{Verdict::reject, "builtin:vm-range"}, holder}
                              : checker_.outgoing(check, vm, Protocol::udp, source.address, peer);
    const policy::Decision& decision = ruling.decision;

    const auto flow = [&] {
        return Parties{Protocol::udp,
                       {model_.name_of(vm), source},
                       {std::string(model_.directory.name_at(peer.address)), peer}};
    };
    if (check == Check::first) {
        model_.count(vm, counter_for(decision.verdict));
        if (is_noteworthy(decision)) events_.add({vm}, verdict_event(decision, flow()));
    } else if (decision.verdict != Verdict::accept) {
        events_.add({vm},
                    flow_event(EventKind::reset, flow(), model_.latest_change, decision.rule));
    }
    if (ruling.callee || decision.verdict != Verdict::accept) return flow_verdict(decision.verdict);
    if (check == Check::first) {
        model_.count(vm, &Counters::refused);
        events_.add(
            {vm}, flow_event(EventKind::refuse, flow(), model_.directory.why_vacant(peer.address)));
    }
    return FlowVerdict::unreachable;
}

Result<> ProxyQueries::on_dns_answer(PeerId from, const Message& untrusted_message) {
    const auto answer = DnsAnswer::decode(untrusted_message);
    if (!answer) return error_of(answer);
    if (model_.announcements.hold_question(from, answer->link, untrusted_message.bytes()))
        return {};

    const Circuit* circuit = model_.circuit_of(from, answer->id);
    if (circuit != nullptr && !circuit->killed &&
        (circuit->serves_many_peers() ||
         (!circuit->call &&
          Endpoint::from_abi(circuit->setup.destination).address == answer->server))) {
        checker_.note_answer(circuit->owner(), protocol_of(circuit->setup.protocol),
                             source_toward(*circuit, answer->server), *answer);
    }
    auto noted = make_message<DnsNoted>(msg_dns_noted);
    noted.id = answer->id;
    noted.link = answer->link;
    platform_.send_message(from, noted);
    return {};
}

// A dual-stack socket has one circuit for both families.
Address ProxyQueries::source_toward(const Circuit& circuit, const Address& peer) const {
    const Address own = circuit.owner_endpoint().address;
    if (own.is_v4() == peer.is_v4()) return own;
    return address_toward(model_.directory.vms().at(circuit.owner()).addresses, peer, false)
        .value_or(own);
}

Result<> ProxyQueries::answer(PeerId from, const Message& untrusted_message) {
    if (untrusted_message.type() == msg_dns_answer) return on_dns_answer(from, untrusted_message);
    const auto query = untrusted_message.as<FlowMessage>();
    if (!model_.announcements.hold_question(from, query.link, untrusted_message.bytes()))
        on_flow_query(from, query);
    return {};
}

}  // namespace circuit::control
