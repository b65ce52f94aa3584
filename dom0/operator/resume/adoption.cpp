// SPDX-License-Identifier: GPL-2.0-or-later
#include "operator/resume/adoption.hpp"

#include "operator/model/limits.hpp"

namespace circuit::control {
namespace {

bool says_it_called(const circuit_msg_setup& setup) {
    return (setup.flags & CIRCUIT_SETUP_CALLER) != 0;
}

bool announcements_agree(const circuit_msg_setup& a, const circuit_msg_setup& b) {
    return says_it_called(a) != says_it_called(b) && a.cookie == b.cookie &&
           a.protocol == b.protocol && ((a.flags ^ b.flags) & CIRCUIT_SETUP_OUTSIDE) == 0 &&
           Endpoint::from_abi(a.source) == Endpoint::from_abi(b.source) &&
           Endpoint::from_abi(a.destination) == Endpoint::from_abi(b.destination);
}

}  // namespace

Result<> Adoption::on_announcement(PeerId from, const Message& untrusted_message) {
    if (untrusted_message.type() == CIRCUIT_MSG_RESUME_LINK) {
        const auto link = untrusted_message.as<circuit_msg_link>();
        const auto other = other_end(from, link);
        if (!other || !model_.announcements.add_link(from, *other, link))
            link_setup_.tell_link_down(from, link.id);
    } else {
        const auto circuit = untrusted_message.as_extended<ResumedCircuit>();
        if (const auto sound = check_flow(circuit.setup); !sound) return error_of(sound);
        if (!model_.announcements.add_circuit(from, circuit)) {
            reporter_.warn(from, "resume", "reached the limit on circuits that outlast a restart");
            model_.announcements.remove_link(from, circuit.setup.link);
            link_setup_.tell_link_down(from, circuit.setup.link);
        }
    }
    return {};
}

// A link to a proxy stands only if that is still the VM's uplink.
std::optional<PeerId> Adoption::other_end(PeerId from,
                                          const circuit_msg_link& untrusted_link) const {
    if (!is_proxy(from) && (untrusted_link.flags & CIRCUIT_LINK_TO_PROXY) != 0) {
        const PeerId proxy = model_.proxy_of(from);
        if (model_.directory.domain_of(proxy) != untrusted_link.peer_domain) return std::nullopt;
        return proxy;
    }
    const auto vm = model_.directory.in_domain(untrusted_link.peer_domain);
    return vm && is_proxy(from) && model_.proxy_of(*vm) != from ? std::nullopt : vm;
}

void Adoption::reconcile(Pairing pairing) {
    if (is_proxy(pairing.ends[0].peer)) std::swap(pairing.ends[0], pairing.ends[1]);
    const auto& [owner, owners] = pairing.ends[CIRCUIT_OWNER];
    const auto& [mapper, mappers] = pairing.ends[CIRCUIT_MAPPER];
    if (!owners || !mappers || owners->id != mappers->id || owners->nonce != mappers->nonce ||
        model_.links.contains(owners->id) ||
        (is_proxy(mapper) && mapper != model_.proxy_of(owner))) {
        for (const auto& [peer, link] : pairing.ends) {
            if (link) link_setup_.tell_link_down(peer, link->id);
        }
        return;
    }

    Link& link = adopt_link(owners->id, owner, mapper);
    const std::array waiting{link.ends[0].open_calls, link.ends[1].open_calls};
    for (const auto& [id, announcement] : mappers->circuits) {
        const auto other = owners->circuits.find(id);
        adopt_circuit(link, mapper, announcement,
                      other == owners->circuits.end() ? nullptr : &other->second.setup);
    }
    for (const auto& [id, announcement] : owners->circuits) {
        if (!mappers->circuits.contains(id)) adopt_circuit(link, owner, announcement, nullptr);
    }
    for (const auto& calls : waiting) {
        for (const CircuitId number : calls) introductions_.introduce(model_.circuits.at(number));
    }
    for (const auto& question : mappers->questions) {
        // It passed the same checks when it was held.
        static_cast<void>(
            queries_.answer(mapper, Message::check(question, Dialect::proxy).value()));
    }
}

// Calls that came meanwhile wait on a link that was never offered, and move over from that.
Link& Adoption::adopt_link(LinkId id, PeerId owner, PeerId mapper) {
    Link* stand_in = model_.link_between(owner, mapper);
    Link& link = model_.add_link(id, owner, mapper);
    link.state = LinkState::ready;
    if (stand_in != nullptr) {
        assert(stand_in->state == LinkState::ends);
        for (Link::End& end : link.ends) {
            end = std::move(stand_in->end_of(end.peer));
            for (const CircuitId number : end.open_calls)
                model_.circuits.at(number).setup.link = id;
        }
        const LinkId unused = stand_in->id;
        model_.unready_links.erase(unused);
        model_.links.erase(unused);
    }
    if (is_proxy(mapper)) link_setup_.send_facts(link);
    return link;
}

// `other` is null if the other end did not announce it. That end has then closed it, says that it
// has, or never got its introduction. It is told nothing, since the id may be another's.
void Adoption::adopt_circuit(Link& link, PeerId speaker,
                             const ResumedCircuit& untrusted_announcement,
                             const circuit_msg_setup* untrusted_other) {
    const circuit_msg_setup& said = untrusted_announcement.setup;
    const bool called = says_it_called(said);
    const PeerId silent = link.other_than(speaker);
    const bool alone = untrusted_other == nullptr;
    const bool unanswered = alone && called && (said.flags & CIRCUIT_SETUP_UNANSWERED) != 0;
    // A circuit that the proxy does not have leads nowhere, and the guest is about to hear so.
    if (alone && is_proxy(silent) && !unanswered) return;

    Circuit circuit;
    circuit.setup = check_flow(said).value();
    circuit.setup.id = said.id;
    circuit.setup.link = link.id;
    circuit.caller = called ? speaker : silent;
    circuit.callee = called ? silent : speaker;
    if (circuit.is_inbound()) {
        Call call{circuit.setup, 0, {}, true};
        call.setup.destination = untrusted_announcement.shared;
        circuit.call = std::make_unique<Call>(std::move(call));
    }

    const char* objection = nullptr;
    if (said.id == 0 || said.id > ids_.inherited() ||
        (!alone && !announcements_agree(said, *untrusted_other))) {
        objection = "its ends gave different accounts of it after a restart";
    } else if (unanswered) {
        objection = "its introduction was lost in a restart";
    } else if (circuit.call ? !model_.has_room_for_client(circuit.callee)
                            : (called || !alone) && model_.peers.at(circuit.caller).open_calls >=
                                                        limits::circuits_per_vm) {
        objection = "it was beyond a limit after a restart";
    }
    Ruling ruling = review_.judge_again(circuit).value_or(Ruling());
    if (objection == nullptr && ruling.decision.verdict != policy::Verdict::accept) {
        objection = "the policy refused it after a restart";
    }
    if (objection != nullptr) {
        events_.add({alone ? speaker : circuit.owner(), circuit.is_inbound()},
                    flow_event(EventKind::reset,
                               model_.parties(circuit.caller, circuit.callee, circuit.setup),
                               objection, std::move(ruling.decision.rule)));
        const auto message = make_status(CIRCUIT_MSG_KILL, said.id, ECONNRESET);
        platform_.send_message(speaker, message);
        if (!alone) platform_.send_message(silent, message);
        return;
    }

    // Two guests can agree on any id, so the one that the operator goes by may have to differ.
    circuit.number = said.id;
    if (model_.circuits.contains(said.id)) {
        circuit.number = ids_.next();
        model_.peers.at(speaker).renumbered.emplace(said.id, circuit.number);
        if (!alone) model_.peers.at(silent).renumbered.emplace(said.id, circuit.number);
    }
    Circuit& adopted = model_.enter(std::move(circuit), std::move(ruling), platform_.now());
    adopted.introduced = true;
    if (alone) closing_.close_end(adopted, silent);
}

void Adoption::finish(PeerId peer) {
    for (Pairing& pairing : model_.announcements.finish(peer)) reconcile(std::move(pairing));
}

}  // namespace circuit::control
