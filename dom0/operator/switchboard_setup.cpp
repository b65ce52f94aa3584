// SPDX-License-Identifier: GPL-2.0-or-later
// Set-ups: the verdict, the limits and the introduction. Every connect waits for this path.
#include <netinet/in.h>

#include <algorithm>

#include <fmt/core.h>

#include "operator/limits.hpp"
#include "operator/switchboard.hpp"

namespace circuit::control {
namespace {

using policy::Verdict;

// Copies the fields that a caller may choose, so that nothing else reaches the callee.
Result<circuit_msg_setup> check_connect(const circuit_msg_setup& untrusted_setup) {
    const bool udp = untrusted_setup.protocol == IPPROTO_UDP;
    const bool outside = (untrusted_setup.flags & CIRCUIT_SETUP_OUTSIDE) != 0;
    if (untrusted_setup.id != 0 || untrusted_setup.link != 0) {
        return violation("CONNECT names a circuit or a link");
    }
    if (!udp && (untrusted_setup.protocol != IPPROTO_TCP || outside)) {
        return violation("CONNECT names an unknown protocol");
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

std::uint64_t Counters::*counter_for(Verdict verdict) {
    if (verdict == Verdict::accept) return &Counters::accepted;
    return verdict == Verdict::reject ? &Counters::rejected : &Counters::dropped;
}

}  // namespace

Result<> Switchboard::on_connect(PeerId from, const circuit_msg_setup& untrusted_setup) {
    if (from == proxy_peer) return violation("the proxy cannot call");
    const auto setup = check_connect(untrusted_setup);
    if (!setup) return error_of(setup);

    const Address source = Endpoint::from_abi(setup->source).address;
    if (const auto holder = directory_.holder_of(source); holder != from) {
        // An address that nobody holds may have been the caller's until a reload a moment ago.
        count(from, &Counters::rejected);
        if (holder) count(from, &Counters::violations);
        warn(from, "source", fmt::format("called from {}, not its address", source.to_string()));
        reject(from, *setup, EADDRNOTAVAIL);
        return {};
    }

    Ruling ruling = judge(from, *setup);
    if (ruling.decision.verdict != Verdict::accept) {
        count(from, counter_for(ruling.decision.verdict));
        if (ruling.decision.verdict == Verdict::reject) reject(from, *setup, ECONNREFUSED);
    } else if (const int error = obstacle(from, ruling, *setup); error != 0) {
        count(from, &Counters::accepted);
        count(from, &Counters::refused);
        reject(from, *setup, error);
    } else if (const char* limit = exceeded_limit(from, *ruling.callee); limit != nullptr) {
        count(from, &Counters::limited);
        warn(from, limit, fmt::format("reached the limit on {}", limit));
        reject(from, *setup, ENOBUFS);
    } else {
        // A circuit for many peers has had no verdict; each of its flows is counted instead.
        if ((setup->flags & CIRCUIT_SETUP_OUTSIDE) == 0) count(from, &Counters::accepted);
        admit(from, *ruling.callee, *setup, std::move(ruling.decision.rule));
    }
    return {};
}

Ruling Switchboard::judge(PeerId caller, const circuit_msg_setup& setup) const {
    if ((setup.flags & CIRCUIT_SETUP_OUTSIDE) != 0) {
        return {{Verdict::accept, "builtin:per-peer"}, proxy_peer};
    }
    const auto protocol =
        setup.protocol == IPPROTO_UDP ? policy::Protocol::udp : policy::Protocol::tcp;
    return directory_.judge(caller, protocol, Endpoint::from_abi(setup.source).address,
                            Endpoint::from_abi(setup.destination));
}

// Why an allowed set-up cannot be put through, as an errno; zero if it can.
int Switchboard::obstacle(PeerId caller, const Ruling& ruling,
                          const circuit_msg_setup& setup) const {
    const bool udp = setup.protocol == IPPROTO_UDP;
    if (udp && (peers_.at(caller).features & CIRCUIT_FEATURE_UDP) == 0) return EPROTONOSUPPORT;
    // A guest serves its own addresses without us.
    if (!ruling.callee || ruling.callee == caller) return EHOSTUNREACH;
    if (ruling.callee == proxy_peer) {
        return udp && (setup.flags & CIRCUIT_SETUP_OUTSIDE) == 0 ? EHOSTUNREACH : 0;
    }
    const Peer& callee = peers_.at(*ruling.callee);
    if (callee.state != PeerState::ready) return EHOSTUNREACH;
    return udp && (callee.features & CIRCUIT_FEATURE_UDP) == 0 ? ECONNREFUSED : 0;
}

const char* Switchboard::exceeded_limit(PeerId caller, PeerId callee) {
    Peer& peer = peers_.at(caller);
    if (peer.open_calls >= limits::circuits_per_vm) return "circuits per VM";

    Link* link = link_between(caller, callee);
    const std::size_t backlog = outlet_.backlog(callee);
    if (backlog >= limits::backlog_full) return "messages queued for one peer";
    if (link == nullptr) {
        const bool allowed = peer.link_rates[callee].take(limits::links_per_pair, outlet_.now());
        return allowed ? nullptr : "new links to one peer";
    }
    const Link::End& end = link->end_of(caller);
    if (backlog >= limits::backlog_congested &&
        end.open_calls.size() + end.closing_calls.size() >= limits::circuits_when_congested) {
        return "circuits to a congested peer";
    }
    return nullptr;
}

void Switchboard::admit(PeerId caller, PeerId callee, const circuit_msg_setup& setup,
                        std::string rule) {
    Link* existing = link_between(caller, callee);
    Link& link = existing != nullptr ? *existing : create_link(caller, callee);

    Circuit& circuit = circuits_[++last_circuit_];
    circuit.setup = setup;
    circuit.setup.id = last_circuit_;
    circuit.setup.link = link.id;
    circuit.caller = caller;
    circuit.callee = callee;
    circuit.created = outlet_.now();
    circuit.rule = std::move(rule);
    link.end_of(caller).open_calls.insert(last_circuit_);
    ++peers_.at(caller).open_calls;
    if (link.state == LinkState::ready) introduce(circuit);
}

void Switchboard::introduce(Circuit& circuit) {
    circuit.introduced = true;
    circuit_msg_setup message = circuit.setup;
    // The callee first, since it has more to do before the caller can go on.
    message.header.type = CIRCUIT_MSG_INTRODUCE;
    send(circuit.callee, message);
    message.header.type = CIRCUIT_MSG_ROUTE;
    message.flags |= CIRCUIT_SETUP_OWNER;
    send(circuit.caller, message);
}

void Switchboard::reject(PeerId caller, const circuit_msg_setup& setup, int error) {
    send(caller, make_status(CIRCUIT_MSG_REJECT, setup.cookie, error));
}

void Switchboard::on_flow_query(const FlowMessage& query) {
    FlowMessage answer = query;
    answer.header.type = msg_flow_verdict;
    answer.verdict = FlowVerdict::reject;

    const Circuit* circuit = circuit_of(proxy_peer, query.id);
    if (circuit != nullptr && circuit->serves_many_peers() && !circuit->killed) {
        const Endpoint peer = Endpoint::from_abi(query.peer);
        Address source = Endpoint::from_abi(circuit->setup.source).address;
        // A dual-stack socket has one circuit for both families.
        for (const Address& address : directory_.vms().at(circuit->caller).addresses) {
            if (source.is_v4() != peer.address.is_v4()) source = address;
        }
        const Ruling ruling =
            directory_.judge(circuit->caller, policy::Protocol::udp, source, peer);
        // What is meant for a VM never leaves the host.
        const Verdict verdict =
            ruling.callee == proxy_peer ? ruling.decision.verdict : Verdict::reject;
        count(circuit->caller, counter_for(verdict));
        if (verdict == Verdict::accept) answer.verdict = FlowVerdict::accept;
        if (verdict == Verdict::drop) answer.verdict = FlowVerdict::drop;
    }
    send(proxy_peer, answer);
}

}  // namespace circuit::control
