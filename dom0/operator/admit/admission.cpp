// SPDX-License-Identifier: GPL-2.0-or-later
#include "operator/admit/admission.hpp"

#include <netinet/in.h>

#include <fmt/core.h>

#include "operator/model/limits.hpp"

namespace circuit::control {
namespace {

using policy::Verdict;

}  // namespace

void Admission::on_connect(PeerId from, const circuit_msg_setup& setup) {
    const Address source = Endpoint::from_abi(setup.source).address;
    if (const auto holder = model_.directory.holder_of(source); holder != from) {
        // An address that nobody holds may have been the caller's until a reload a moment ago.
        model_.count(from, &Counters::rejected);
        if (holder) model_.count(from, &Counters::violations);
        reporter_.warn(from, "source",
                       fmt::format("called from {}, not its address", source.to_string()));
        events_.add({from}, flow_event(holder ? EventKind::violation : EventKind::refuse,
                                       model_.parties(from, std::nullopt, setup),
                                       "the source address is not the VM's"));
        return introductions_.reject(from, setup, EADDRNOTAVAIL);
    }

    Ruling ruling = rule_on(Check::first, from, setup);
    const Verdict verdict = ruling.decision.verdict;
    const PeerId callee = ruling.callee.value_or(proxy_peer);
    const Address destination = Endpoint::from_abi(setup.destination).address;
    const auto flow = [&] {
        Parties ends = model_.parties(from, callee, setup);
        if (!ruling.callee) ends.to.vm = model_.directory.name_at(destination);
        return ends;
    };
    if (is_noteworthy(ruling.decision)) events_.add({from}, verdict_event(ruling.decision, flow()));
    if (verdict != Verdict::accept) {
        model_.count(from, counter_for(verdict));
        if (verdict == Verdict::reject) introductions_.reject(from, setup, ECONNREFUSED);
    } else if (const auto error = obstacle(from, ruling.callee, setup)) {
        model_.count(from, &Counters::accepted);
        model_.count(from, &Counters::refused);
        const bool vacant = !ruling.callee && error->code == EHOSTUNREACH;
        events_.add({from},
                    flow_event(EventKind::refuse, flow(),
                               vacant ? model_.directory.why_vacant(destination) : error->what));
        introductions_.reject(from, setup, error->code);
    } else if (const char* limit = exceeded_limit(from, callee); limit != nullptr) {
        turn_away(from, callee, setup, limit);
    } else {
        admit(from, callee, setup, std::move(ruling));
    }
}

void Admission::put_through(const Call& call, PeerId vm, const Endpoint& destination,
                            policy::Decision decision) {
    const PeerId proxy = model_.proxy_of(vm);
    circuit_msg_setup setup = call.setup;
    setup.destination = destination.to_abi();
    if (const auto error = obstacle(proxy, vm, setup)) {
        model_.count(proxy, &Counters::refused);
        events_.add({vm, true},
                    flow_event(EventKind::refuse, model_.parties(proxy, vm, setup), error->what));
        return introductions_.reject(proxy, setup, error->code);
    }
    const char* limit =
        model_.has_room_for_client(vm) ? exceeded_link_limit(proxy, vm) : "outside clients per VM";
    if (limit != nullptr) return turn_away(proxy, vm, setup, limit);
    admit(proxy, vm, setup, {std::move(decision), vm}, std::make_unique<Call>(call));
}

Ruling Admission::rule_on(Check check, PeerId caller, const circuit_msg_setup& setup,
                          const std::vector<std::string>& kept_names) {
    if ((setup.flags & CIRCUIT_SETUP_OUTSIDE) != 0) {
        return {{Verdict::accept, per_peer_rule}, model_.proxy_of(caller)};
    }
    return checker_.outgoing(check, caller, protocol_of(setup.protocol),
                             Endpoint::from_abi(setup.source).address,
                             Endpoint::from_abi(setup.destination), kept_names);
}

// Why an allowed set-up cannot be put through.
std::optional<Error> Admission::obstacle(PeerId caller, std::optional<PeerId> callee,
                                         const circuit_msg_setup& setup) const {
    const bool udp = setup.protocol == IPPROTO_UDP;
    const auto lacks_udp = [&](PeerId id) {
        return udp && (model_.peers.at(id).features & CIRCUIT_FEATURE_UDP) == 0;
    };
    if (!is_proxy(caller) && lacks_udp(caller)) {
        return Error{EPROTONOSUPPORT, "the caller's module has no UDP"};
    }
    // A guest serves its own addresses without us.
    if (!callee || callee == caller) {
        return Error{EHOSTUNREACH, "no other running VM has the address"};
    }
    if (is_proxy(*callee)) {
        if (!model_.directory.domain_of(*callee))
            return Error{ENETUNREACH, "the network VM is not running"};
        if (!udp || (setup.flags & CIRCUIT_SETUP_OUTSIDE) != 0) return std::nullopt;
        return Error{EHOSTUNREACH, "no running VM has the address"};
    }
    if (model_.peers.at(*callee).state != PeerState::ready) {
        if (model_.announcements.awaits(*callee)) return std::nullopt;
        return Error{EHOSTUNREACH, "the destination's module is not connected"};
    }
    if (lacks_udp(*callee)) return Error{ECONNREFUSED, "the destination's module has no UDP"};
    return std::nullopt;
}

const char* Admission::exceeded_limit(PeerId caller, PeerId callee) {
    Peer& peer = model_.peers.at(caller);
    const policy::VmLimits& own = model_.directory.vms().at(caller).settings.limits;
    if (peer.open_calls >= limits::circuits_per_vm) return "circuits per VM";
    if (own.circuits && peer.open_calls >= *own.circuits) return "circuits (limits.circuits)";
    // What was spent under another rate would take that rate's time to come back.
    if (std::exchange(peer.connect_rate, own.connects) != own.connects) peer.connects = {};
    if (own.connects && !peer.connects.take(rate_of(*own.connects), platform_.now())) {
        return "new circuits (limits.connects)";
    }
    return exceeded_link_limit(caller, callee);
}

const char* Admission::exceeded_link_limit(PeerId caller, PeerId callee) {
    if (model_.link_between(caller, callee) != nullptr) return nullptr;
    if (platform_.backlog(callee) >= limits::backlog_full) return "messages queued for one peer";
    TokenBucket& rate = model_.peers.at(caller).link_rates[callee];
    return rate.take(limits::links_per_pair, platform_.now()) ? nullptr : "new links to one peer";
}

void Admission::turn_away(PeerId caller, PeerId callee, const circuit_msg_setup& setup,
                          const char* limit) {
    const bool client = is_proxy(caller);
    const PeerId vm = client ? callee : caller;
    const std::string message = fmt::format("reached the limit on {}", limit);
    model_.count(caller, &Counters::limited);
    reporter_.warn(vm, limit, message);
    events_.add({vm, client},
                flow_event(EventKind::limit, model_.parties(caller, callee, setup), message));
    introductions_.reject(caller, setup, ENOBUFS);
}

void Admission::admit(PeerId caller, PeerId callee, const circuit_msg_setup& setup, Ruling ruling,
                      std::unique_ptr<const Call> call) {
    // A circuit for many peers has had no verdict; each of its flows is counted instead.
    if ((setup.flags & CIRCUIT_SETUP_OUTSIDE) == 0) model_.count(caller, &Counters::accepted);
    Link* link = model_.link_between(caller, callee);
    if (link == nullptr) {
        link = is_proxy(caller) ? &link_setup_.create_link(callee, caller)
                                : &link_setup_.create_link(caller, callee);
    }

    ++model_.progress;
    Circuit circuit;
    circuit.setup = setup;
    circuit.setup.id = circuit.number = ids_.next();
    circuit.setup.link = link->id;
    circuit.caller = caller;
    circuit.callee = callee;
    circuit.call = std::move(call);
    Circuit& entered = model_.enter(std::move(circuit), std::move(ruling), platform_.now());
    if (link->state == LinkState::ready) introductions_.introduce(entered);
}

}  // namespace circuit::control
