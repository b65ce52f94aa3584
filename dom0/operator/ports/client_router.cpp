// SPDX-License-Identifier: GPL-2.0-or-later
#include "operator/ports/client_router.hpp"

#include <algorithm>

#include <fmt/core.h>

#include "circuit/policy/text.hpp"
#include "operator/model/limits.hpp"

namespace circuit::control {
namespace {

using policy::Verdict;

bool was_tried(const Call& call, PeerId vm) {
    return std::find(call.tried.begin(), call.tried.end(), vm) != call.tried.end();
}

bool is_at(const SharedPort& port, Protocol protocol, const Endpoint& local) {
    return port.place.protocol == protocol && port.place.endpoint.port == local.port &&
           (port.place.on_every_address() || port.place.endpoint.address == local.address);
}

const char* family_name(bool v4) { return v4 ? "IPv4" : "IPv6"; }

std::string other_family_only(const Address& client) {
    return fmt::format("the server listens on {} only, and the client came by {}",
                       family_name(!client.is_v4()), family_name(client.is_v4()));
}

std::string no_address_for(const Address& client) {
    return fmt::format("the VM has no {} address", family_name(client.is_v4()));
}

Event objection_event(const policy::Objection& objection, Parties flow) {
    return flow_event(EventKind::reject, std::move(flow), objection.reason, objection.rule);
}

}  // namespace

void ClientRouter::place(Call call) {
    const Protocol protocol = protocol_of(call.setup.protocol);
    const Endpoint client = Endpoint::from_abi(call.setup.source);
    const Endpoint local = Endpoint::from_abi(call.setup.destination);
    const auto toward = [&](std::string vm) {
        return Parties{protocol, {{}, client}, {std::move(vm), local}};
    };
    const auto turn_away = [&](std::string vm, std::string why) {
        model_.count(ports_.proxy(), &Counters::refused);
        refuse(call, strangers(),
               flow_event(EventKind::refuse, toward(std::move(vm)), std::move(why)));
    };
    const SharedPort* port = ports_.find(call.port);
    if (port == nullptr || !is_at(*port, protocol, local) ||
        (!port->reserved && port->claimants.empty())) {
        return turn_away({}, "the port is not shared");
    }
    if (protocol == Protocol::udp) return place_datagrams(call, *port);
    if (const auto objection = objection_to(client.address, port->place.endpoint.address)) {
        model_.count(ports_.proxy(), &Counters::rejected);
        return refuse(call, strangers(),
                      objection_event(*objection, toward(addressee(call, *port))));
    }

    if (!call.tried.empty() && model_.directory.vms().contains(call.tried.back())) {
        shunned_until_[call.tried.back()] = platform_.now() + limits::shun_time;
    }
    const policy::Share& share = ports_.share_of(*port);
    auto candidates = listeners(call, *port);
    const bool listening = !candidates.empty();
    if (!listening && share.start_on_demand) candidates = startable(call, *port);
    if (candidates.empty()) return turn_away(addressee(call, *port), why_unserved(call, *port));

    const Candidate vm = choose(std::move(candidates), call, *port);
    const Endpoint destination{vm.address, share.guest_port(local.port)};
    Parties flow{protocol, {{}, client}, {vm.name, destination}};
    const Cause cause{vm.id.value_or(ports_.proxy()), true};
    const bool first = !std::exchange(call.judged, true);
    auto decision = checker_.incoming(first ? Check::first : Check::again, protocol, client.address,
                                      {vm.name, vm.address}, local.port);
    if (decision.verdict != Verdict::accept) {
        model_.count(ports_.proxy(), counter_for(decision.verdict));
        return refuse(call, cause, verdict_event(decision, std::move(flow)));
    }
    if (first && decision.log) events_.add(cause, verdict_event(decision, flow));
    if (!listening || !vm.id) return on_demand_.hold(std::move(call), std::move(flow));
    admission_.put_through(call, *vm.id, destination, std::move(decision));
}

Verdict ClientRouter::judge_datagram(Check check, PeerId vm, const FlowMessage& untrusted_query,
                                     const char* change) {
    const Vm& holder = model_.directory.vms().at(vm);
    const Endpoint client = Endpoint::from_abi(untrusted_query.peer);
    const Endpoint local = Endpoint::from_abi(untrusted_query.local);
    Parties flow{Protocol::udp, {{}, client}, {holder.name, local}};
    const auto turn_away = [&](const std::string& why) {
        if (check == Check::first) model_.count(ports_.proxy(), &Counters::refused);
        events_.add({vm, true}, flow_event(EventKind::refuse, flow, why));
        return Verdict::drop;
    };
    const SharedPort* port = ports_.find(untrusted_query.port);
    if (port == nullptr || !is_at(*port, Protocol::udp, local) || port->claimants.empty() ||
        port->claimants.front() != vm) {
        return turn_away("the VM does not have the port");
    }
    if (const auto objection = objection_to(client.address, port->place.endpoint.address)) {
        if (check == Check::first) model_.count(ports_.proxy(), &Counters::rejected);
        events_.add({vm, true}, objection_event(*objection, flow));
        return Verdict::drop;
    }
    const auto own = address_toward(holder.addresses, client.address, false);
    if (!own) return turn_away(no_address_for(client.address));

    flow.to.endpoint = Endpoint{*own, ports_.share_of(*port).guest_port(local.port)};
    const auto decision =
        checker_.incoming(check, Protocol::udp, client.address, {holder.name, *own}, local.port);
    if (check == Check::first) {
        model_.count(ports_.proxy(), counter_for(decision.verdict));
        if (is_noteworthy(decision)) events_.add({vm, true}, verdict_event(decision, flow));
        // The verdict stands, since the proxy keeps it and the server may yet open that family.
        if (decision.verdict == Verdict::accept &&
            PortTable::lacks_family_of(client.address, vm, *port)) {
            model_.count(ports_.proxy(), &Counters::refused);
            events_.add({vm, true},
                        flow_event(EventKind::refuse, flow, other_family_only(client.address)));
        }
    } else if (decision.verdict != Verdict::accept) {
        events_.add({vm, true}, flow_event(EventKind::reset, flow, change, decision.rule));
    }
    return decision.verdict;
}

// It asks the policy and not the claims, since a connection outlasts its listener.
std::optional<policy::Decision> ClientRouter::judge_again(const Circuit& circuit) {
    const Vm& vm = model_.directory.vms().at(circuit.callee);
    const Address client = Endpoint::from_abi(circuit.setup.source).address;
    const Endpoint own = Endpoint::from_abi(circuit.setup.destination);
    const Endpoint local = Endpoint::from_abi(circuit.call->setup.destination);
    const policy::Policy& policy = model_.directory.policy();
    for (const policy::Share& share : policy.shares()) {
        const auto& addresses = share.addresses;
        if (!share.covers(Protocol::tcp, local.port) ||
            (!addresses.empty() &&
             !std::count(addresses.begin(), addresses.end(), local.address))) {
            continue;
        }
        const Endpoint shared{addresses.empty() ? Address() : local.address, local.port};
        if (!policy.share_admits(share, vm.name) || share.guest_port(local.port) != own.port ||
            objection_to(client, shared.address)) {
            break;
        }
        auto binding = checker_.binding(Check::again, circuit.callee, Protocol::tcp, shared);
        if (binding.verdict != Verdict::accept) return binding;
        return checker_.incoming(Check::again, Protocol::tcp, client, {vm.name, own.address},
                                 local.port);
    }
    return std::nullopt;
}

std::optional<std::string> ClientRouter::family_mismatch(const Circuit& circuit) const {
    const SharedPort* port = ports_.find(circuit.call->port);
    const Address client = Endpoint::from_abi(circuit.setup.source).address;
    if (port == nullptr || !PortTable::lacks_family_of(client, circuit.callee, *port))
        return std::nullopt;
    return other_family_only(client);
}

void ClientRouter::policy_changed() {
    last_chosen_.clear();
    for (auto& held : on_demand_.take_all()) place(std::move(held.call));
}

void ClientRouter::listener_appeared(PeerId vm) {
    if (!on_demand_.needs_ticks()) return;
    const auto is_served = [&](const OnDemandStarts::Held& held) {
        const SharedPort* port = ports_.find(held.call.port);
        if (port == nullptr) return true;
        const auto holders = ports_.holders(*port);
        return std::count(holders.begin(), holders.end(), vm) != 0 && PortTable::serves(vm, *port);
    };
    for (auto& held : on_demand_.take_held(is_served)) place(std::move(held.call));
    on_demand_.forget_unless_awaited(model_.directory.vms().at(vm).name);
}

void ClientRouter::vm_removed(PeerId id, const std::string& name) {
    shunned_until_.erase(id);
    for (auto& held : on_demand_.vm_removed(name)) place(std::move(held.call));
}

// One circuit serves every peer, and each of them is judged as it comes. So the first is of no
// account here, or a forged datagram could keep the others out.
void ClientRouter::place_datagrams(const Call& call, const SharedPort& port) {
    const auto holders = ports_.holders(port);
    const Endpoint client = Endpoint::from_abi(call.setup.source);
    std::optional<Address> own;
    if (!holders.empty()) {
        own = address_toward(model_.directory.vms().at(holders.front()).addresses, client.address,
                             false);
    }
    if (!own) {
        return refuse(
            call, strangers(),
            flow_event(EventKind::refuse,
                       {Protocol::udp, {{}, client}, {addressee(call, port), port.place.endpoint}},
                       why_unserved(call, port)));
    }
    Call anonymous = call;
    anonymous.setup.source = Endpoint{own->is_v4() ? Address::from_v4({}) : Address(), 0}.to_abi();
    const Endpoint destination{*own, ports_.share_of(port).guest_port(port.place.endpoint.port)};
    admission_.put_through(anonymous, holders.front(), destination,
                           {Verdict::accept, per_peer_rule});
}

std::optional<policy::Objection> ClientRouter::objection_to(const Address& client,
                                                            const Address& shared) const {
    return policy::objection_to(
        {client, model_.directory.is_for_vms(client), ports_.proxy() == proxy_peer}, shared);
}

// The VM that an event is about when none gets the client. Empty if the port has none yet.
std::string ClientRouter::addressee(const Call& call, const SharedPort& port) const {
    const auto& vms = model_.directory.vms();
    if (!call.tried.empty() && vms.contains(call.tried.back()))
        return vms.at(call.tried.back()).name;
    if (!port.claimants.empty()) return vms.at(port.claimants.front()).name;
    const auto& names = ports_.share_of(port).vm_names;
    return names.empty() ? "" : names.front();
}

std::string ClientRouter::why_unserved(const Call& call, const SharedPort& port) const {
    const Address client = Endpoint::from_abi(call.setup.source).address;
    const std::string name = addressee(call, port);
    const auto vm = model_.directory.named(name);
    if (!vm && !name.empty() && ports_.share_of(port).mode == policy::ShareMode::fixed) {
        return fmt::format("VM {} is down", policy::quote(name));
    }
    if (vm && !address_toward(model_.directory.vms().at(*vm).addresses, client, false)) {
        return no_address_for(client);
    }
    if (vm && PortTable::lacks_family_of(client, *vm, port)) return other_family_only(client);
    return call.tried.empty() ? "no VM listens on the shared port"
                              : "no VM that listens took the client";
}

std::vector<ClientRouter::Candidate> ClientRouter::listeners(const Call& call,
                                                             const SharedPort& port) const {
    const Address client = Endpoint::from_abi(call.setup.source).address;
    std::vector<Candidate> candidates;
    for (const PeerId id : ports_.holders(port)) {
        const Vm& vm = model_.directory.vms().at(id);
        const auto own = address_toward(vm.addresses, client, false);
        if (own && PortTable::serves(id, port) && !was_tried(call, id)) {
            candidates.push_back({vm.name, id, *own});
        }
    }
    return candidates;
}

// A VM that runs and does not listen may still be booting, so it is waited for too.
std::vector<ClientRouter::Candidate> ClientRouter::startable(const Call& call,
                                                             const SharedPort& port) {
    const Address client = Endpoint::from_abi(call.setup.source).address;
    std::vector<Candidate> candidates;
    for (const std::string& name : ports_.share_of(port).vm_names) {
        if (model_.directory.proxy_for(name) != ports_.proxy()) continue;
        const auto id = model_.directory.named(name);
        const auto own = address_toward(model_.directory.addresses_for(name), client, false);
        if (own && !(id && was_tried(call, *id))) candidates.push_back({name, id, *own});
    }
    return candidates;
}

// Those that rank alike take turns. If none will do, the best is the one to give the reason.
ClientRouter::Candidate ClientRouter::choose(std::vector<Candidate> candidates, const Call& call,
                                             const SharedPort& port) {
    if (candidates.size() == 1) return std::move(candidates.front());
    std::sort(candidates.begin(), candidates.end(),
              [](const Candidate& a, const Candidate& b) { return a.name < b.name; });
    std::string& last = last_chosen_[port.place];
    const auto next = std::find_if(candidates.begin(), candidates.end(),
                                   [&](const Candidate& vm) { return vm.name > last; });
    std::rotate(candidates.begin(), next, candidates.end());

    const Address client = Endpoint::from_abi(call.setup.source).address;
    const auto holders = ports_.holders(port);
    const auto rank = [&](const Candidate& vm) {
        const auto decision = checker_.incoming(Check::again, Protocol::tcp, client,
                                                {vm.name, vm.address}, port.place.endpoint.port);
        const auto shunned = shunned_until_.find(vm.id.value_or(proxy_peer));
        const bool holds = vm.id && std::count(holders.begin(), holders.end(), *vm.id) != 0;
        return std::array{decision.verdict == Verdict::accept,
                          !vm.id || !PortTable::lacks_family_of(client, *vm.id, port),
                          !vm.id || model_.has_room_for_client(*vm.id),
                          shunned == shunned_until_.end() || shunned->second <= platform_.now(),
                          !holds && on_demand_.is_starting(vm.name),
                          !vm.id};
    };
    Candidate* best = &candidates.front();
    auto best_rank = rank(*best);
    for (Candidate& vm : std::span(candidates).subspan(1)) {
        if (const auto own_rank = rank(vm); own_rank > best_rank) {
            best = &vm;
            best_rank = own_rank;
        }
    }
    last = best->name;
    return std::move(*best);
}

void ClientRouter::refuse(const Call& call, Cause cause, Event event) {
    events_.add(cause, std::move(event));
    platform_.send(ports_.proxy(),
                   bytes_of(make_status(CIRCUIT_MSG_REJECT, call.setup.cookie, ECONNREFUSED)));
}

}  // namespace circuit::control
