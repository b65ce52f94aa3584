// SPDX-License-Identifier: GPL-2.0-or-later
// Set-ups: the verdict, the limits and the introduction. Every connect waits for this path.
#include <netinet/in.h>

#include <algorithm>

#include <fmt/core.h>

#include "operator/limits.hpp"
#include "operator/switchboard.hpp"

namespace circuit::control {

using policy::Verdict;

Result<circuit_msg_setup> check_flow(const circuit_msg_setup& untrusted_setup) {
    const bool udp = untrusted_setup.protocol == IPPROTO_UDP;
    const bool outside = (untrusted_setup.flags & CIRCUIT_SETUP_OUTSIDE) != 0;
    if (!udp && (untrusted_setup.protocol != IPPROTO_TCP || outside)) {
        return violation("a set-up names an unknown protocol");
    }
    auto setup = make_message<circuit_msg_setup>(CIRCUIT_MSG_CONNECT);
    setup.cookie = untrusted_setup.cookie;
    setup.source = Endpoint::from_abi(untrusted_setup.source).to_abi();
    setup.destination = Endpoint::from_abi(untrusted_setup.destination).to_abi();
    setup.protocol = untrusted_setup.protocol;
    setup.flags = untrusted_setup.flags & CIRCUIT_SETUP_OUTSIDE;
    setup.options = untrusted_setup.options;
    setup.options.reserved = 0;
    return setup;
}

Result<> Switchboard::on_connect(PeerId from, const Message& untrusted_message) {
    const auto untrusted_setup = untrusted_message.as<circuit_msg_setup>();
    if (untrusted_setup.id != 0 || untrusted_setup.link != 0) {
        return violation("CONNECT names a circuit or a link");
    }
    const auto setup = check_flow(untrusted_setup);
    if (!setup) return error_of(setup);
    if (is_proxy(from)) {
        on_call(from, *setup, untrusted_message.as_extended<CallMessage>());
        return {};
    }

    const Address source = Endpoint::from_abi(setup->source).address;
    if (const auto holder = directory_.holder_of(source); holder != from) {
        // An address that nobody holds may have been the caller's until a reload a moment ago.
        count(from, &Counters::rejected);
        if (holder) count(from, &Counters::violations);
        warn(from, "source", fmt::format("called from {}, not its address", source.to_string()));
        events_.add({from}, flow_event(holder ? EventKind::violation : EventKind::refuse,
                                       parties(from, std::nullopt, *setup),
                                       "the source address is not the VM's"));
        reject(from, *setup, EADDRNOTAVAIL);
        return {};
    }

    Ruling ruling = rule_on(Occasion::first, from, *setup);
    const Verdict verdict = ruling.decision.verdict;
    const PeerId callee = ruling.callee.value_or(proxy_peer);
    const Address destination = Endpoint::from_abi(setup->destination).address;
    const auto flow = [&] {
        Parties ends = parties(from, callee, *setup);
        if (!ruling.callee) ends.to.vm = directory_.name_at(destination);
        return ends;
    };
    if (is_noteworthy(ruling.decision)) events_.add({from}, verdict_event(ruling.decision, flow()));
    if (verdict != Verdict::accept) {
        count(from, counter_for(verdict));
        if (verdict == Verdict::reject) reject(from, *setup, ECONNREFUSED);
    } else if (const auto error = obstacle(from, ruling.callee, *setup)) {
        count(from, &Counters::accepted);
        count(from, &Counters::refused);
        const bool vacant = !ruling.callee && error->code == EHOSTUNREACH;
        events_.add({from}, flow_event(EventKind::refuse, flow(),
                                       vacant ? directory_.why_vacant(destination) : error->what));
        reject(from, *setup, error->code);
    } else if (const char* limit = exceeded_limit(from, callee); limit != nullptr) {
        turn_away(from, callee, *setup, limit);
    } else {
        admit(from, callee, *setup, std::move(ruling));
    }
    return {};
}

Ruling Switchboard::rule_on(Occasion occasion, PeerId caller, const circuit_msg_setup& setup,
                            const std::vector<std::string>& kept_names) {
    if ((setup.flags & CIRCUIT_SETUP_OUTSIDE) != 0) {
        return {{Verdict::accept, per_peer_rule}, proxy_of(caller)};
    }
    return judge_.outgoing(occasion, caller, protocol_of(setup.protocol),
                           Endpoint::from_abi(setup.source).address,
                           Endpoint::from_abi(setup.destination), kept_names);
}

// Why an allowed set-up cannot be put through.
std::optional<Error> Switchboard::obstacle(PeerId caller, std::optional<PeerId> callee,
                                           const circuit_msg_setup& setup) const {
    const bool udp = setup.protocol == IPPROTO_UDP;
    const auto lacks_udp = [&](PeerId id) {
        return udp && (peers_.at(id).features & CIRCUIT_FEATURE_UDP) == 0;
    };
    if (!is_proxy(caller) && lacks_udp(caller)) {
        return Error{EPROTONOSUPPORT, "the caller's module has no UDP"};
    }
    // A guest serves its own addresses without us.
    if (!callee || callee == caller) {
        return Error{EHOSTUNREACH, "no other running VM has the address"};
    }
    if (is_proxy(*callee)) {
        if (!directory_.domain_of(*callee))
            return Error{ENETUNREACH, "the network VM is not running"};
        if (!udp || (setup.flags & CIRCUIT_SETUP_OUTSIDE) != 0) return std::nullopt;
        return Error{EHOSTUNREACH, "no running VM has the address"};
    }
    if (peers_.at(*callee).state != PeerState::ready) {
        if (roll_.awaits(*callee)) return std::nullopt;
        return Error{EHOSTUNREACH, "the destination's module is not connected"};
    }
    if (lacks_udp(*callee)) return Error{ECONNREFUSED, "the destination's module has no UDP"};
    return std::nullopt;
}

const char* Switchboard::exceeded_limit(PeerId caller, PeerId callee) {
    Peer& peer = peers_.at(caller);
    const policy::VmLimits& own = directory_.vms().at(caller).settings.limits;
    if (peer.open_calls >= limits::circuits_per_vm) return "circuits per VM";
    if (own.circuits && peer.open_calls >= *own.circuits) return "circuits (limits.circuits)";
    // What was spent under another rate would take that rate's time to come back.
    if (std::exchange(peer.connect_rate, own.connects) != own.connects) peer.connects = {};
    if (own.connects && !peer.connects.take(rate_of(*own.connects), outlet_.now())) {
        return "new circuits (limits.connects)";
    }
    return exceeded_line_limit(caller, callee);
}

const char* Switchboard::exceeded_line_limit(PeerId caller, PeerId callee) {
    if (link_between(caller, callee) != nullptr) return nullptr;
    if (outlet_.backlog(callee) >= limits::backlog_full) return "messages queued for one peer";
    TokenBucket& rate = peers_.at(caller).link_rates[callee];
    return rate.take(limits::links_per_pair, outlet_.now()) ? nullptr : "new links to one peer";
}

void Switchboard::turn_away(PeerId caller, PeerId callee, const circuit_msg_setup& setup,
                            const char* limit) {
    const bool client = is_proxy(caller);
    const PeerId vm = client ? callee : caller;
    const std::string message = fmt::format("reached the limit on {}", limit);
    count(caller, &Counters::limited);
    warn(vm, limit, message);
    events_.add({vm, client},
                flow_event(EventKind::limit, parties(caller, callee, setup), message));
    reject(caller, setup, ENOBUFS);
}

void Switchboard::admit(PeerId caller, PeerId callee, const circuit_msg_setup& setup, Ruling ruling,
                        std::unique_ptr<const Call> call) {
    // A circuit for many peers has had no verdict; each of its flows is counted instead.
    if ((setup.flags & CIRCUIT_SETUP_OUTSIDE) == 0) count(caller, &Counters::accepted);
    Link* link = link_between(caller, callee);
    if (link == nullptr) {
        link = is_proxy(caller) ? &create_link(callee, caller) : &create_link(caller, callee);
    }

    ++progress_;
    Circuit circuit;
    circuit.setup = setup;
    circuit.setup.id = circuit.number = next_circuit_id();
    circuit.setup.link = link->id;
    circuit.caller = caller;
    circuit.callee = callee;
    circuit.call = std::move(call);
    Circuit& entered = enter(std::move(circuit), std::move(ruling));
    if (link->state == LinkState::ready) introduce(entered);
}

Circuit& Switchboard::enter(Circuit circuit, Ruling ruling) {
    const CircuitId number = circuit.number;
    circuit.created = outlet_.now();
    circuit.rule = std::move(ruling.decision.rule);
    circuit.names = std::move(ruling.names);
    circuit.congestion = std::move(ruling.decision.congestion);
    circuit.transport = ruling.decision.transport;
    links_.at(circuit.setup.link).end_of(circuit.caller).open_calls.insert(number);
    ++peers_.at(circuit.caller).open_calls;
    return circuits_[number] = std::move(circuit);
}

void Switchboard::introduce(Circuit& circuit) {
    circuit.introduced = circuit.queued = true;
    // The callee first, since it has more to do before the caller can go on.
    calls_.add(circuit);
    tell_of(circuit, circuit.caller, CIRCUIT_MSG_ROUTE);
}

const circuit_msg_setup& Switchboard::deliver_call(CircuitId number) {
    Circuit& circuit = circuits_.at(number);
    circuit.queued = false;
    circuit.delivered = outlet_.now();
    if (is_proxy(circuit.callee)) ++links_.at(circuit.setup.link).calls_untaken;
    tell_of(circuit, circuit.callee, CIRCUIT_MSG_INTRODUCE);
    return circuit.setup;
}

void Switchboard::tell_of(const Circuit& circuit, PeerId end, std::uint16_t type) {
    circuit_msg_setup message = circuit.setup;
    message.header.type = type;
    if (end == circuit.owner()) message.flags |= CIRCUIT_SETUP_OWNER;
    const bool mptcp = circuit.transport == policy::Transport::mptcp;
    if (!is_proxy(end) || (circuit.congestion.empty() && !mptcp)) return send(end, message);

    auto longer = extend_setup<TransportSetup>(message);
    set_text(longer.congestion, circuit.congestion);
    longer.flags = mptcp ? transport_mptcp : 0;
    send(end, longer);
}

void Switchboard::reject(PeerId caller, const circuit_msg_setup& setup, int error) {
    if (is_proxy(caller)) return send(caller, make_status(CIRCUIT_MSG_REJECT, setup.cookie, error));
    if (calls_.add_refusal(caller, setup, error)) ++progress_;
}

}  // namespace circuit::control
