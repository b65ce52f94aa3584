// SPDX-License-Identifier: GPL-2.0-or-later
#include "operator/model/model.hpp"

#include <fmt/core.h>

#include "circuit/policy/text.hpp"
#include "operator/model/limits.hpp"

namespace circuit::control {

Link* Model::link_between(PeerId caller, PeerId callee) {
    const auto& own = peers.at(caller).links;
    const auto found = own.find(callee);
    return found == own.end() ? nullptr : &links.at(found->second);
}

Link* Model::link_of(PeerId end, LinkId untrusted_id) {
    const auto found = links.find(untrusted_id);
    if (found == links.end()) return nullptr;
    Link& link = found->second;
    return link.owner() == end || link.mapper() == end ? &link : nullptr;
}

Link& Model::add_link(LinkId id, PeerId owner, PeerId mapper) {
    Link& link = links[id];
    link.id = id;
    link.ends[CIRCUIT_OWNER].peer = owner;
    link.ends[CIRCUIT_MAPPER].peer = mapper;
    peers.at(owner).links[mapper] = id;
    peers.at(mapper).links[owner] = id;
    return link;
}

Circuit* Model::circuit_of(PeerId end, CircuitId untrusted_id) {
    const auto& renumbered = peers.at(end).renumbered;
    const auto number = renumbered.find(untrusted_id);
    const auto found = circuits.find(number == renumbered.end() ? untrusted_id : number->second);
    if (found == circuits.end()) return nullptr;
    Circuit& circuit = found->second;
    const bool is_end = circuit.caller == end || (circuit.callee == end && !circuit.queued);
    return circuit.introduced && is_end ? &circuit : nullptr;
}

Circuit& Model::enter(Circuit circuit, Ruling ruling, Instant now) {
    const CircuitId number = circuit.number;
    circuit.created = now;
    circuit.rule = std::move(ruling.decision.rule);
    circuit.names = std::move(ruling.names);
    circuit.congestion = std::move(ruling.decision.congestion);
    circuit.transport = ruling.decision.transport;
    links.at(circuit.setup.link).end_of(circuit.caller).open_calls.insert(number);
    ++peers.at(circuit.caller).open_calls;
    return circuits[number] = std::move(circuit);
}

bool Model::has_room_for_client(PeerId vm) const {
    const auto& own = peers.at(vm).links;
    const auto link = own.find(proxy_of(vm));
    if (link == own.end()) return true;
    const Link::End& end = links.at(link->second).ends[CIRCUIT_MAPPER];
    return end.open_calls.size() + end.closing_calls.size() < limits::clients_per_vm;
}

void Model::count(PeerId id, std::uint64_t Counters::*counter, std::uint64_t amount) {
    peers.at(id).counters.*counter += amount;
    totals.*counter += amount;
}

Parties Model::parties(PeerId caller, std::optional<PeerId> callee,
                       const circuit_msg_setup& setup) const {
    const auto party = [&](PeerId id, const circuit_endpoint& endpoint) -> Party {
        if (is_proxy(id) && (setup.flags & CIRCUIT_SETUP_OUTSIDE) != 0) return {};
        return {name_of(id), Endpoint::from_abi(endpoint)};
    };
    return {protocol_of(setup.protocol), party(caller, setup.source),
            party(callee.value_or(proxy_peer), setup.destination)};
}

std::string Model::describe(PeerId id) const {
    if (id == proxy_peer) return "the proxy";
    if (is_proxy(id)) return "the proxy in VM " + policy::quote(directory.network_vms().at(id));
    const Vm& vm = directory.vms().at(id);
    return fmt::format("VM {} (domain {})", policy::quote(vm.name), vm.domid);
}

std::string Model::name_of(PeerId id) const {
    return is_proxy(id) ? "" : directory.vms().at(id).name;
}

std::string Model::culprit(PeerId id) const {
    return is_proxy(id) && id != proxy_peer ? directory.network_vms().at(id) : name_of(id);
}

}  // namespace circuit::control
