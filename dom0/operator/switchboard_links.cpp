// SPDX-License-Identifier: GPL-2.0-or-later
// Links: their four-step introduction, their time-out and their end.
#include <algorithm>

#include <fmt/core.h>

#include "operator/limits.hpp"
#include "operator/switchboard.hpp"

namespace circuit::control {

Link* Switchboard::link_between(PeerId caller, PeerId callee) {
    const auto& links = peers_.at(caller).links;
    const auto found = links.find(callee);
    return found == links.end() ? nullptr : &links_.at(found->second);
}

Link* Switchboard::link_of(PeerId end, LinkId untrusted_id) {
    const auto found = links_.find(untrusted_id);
    if (found == links_.end()) return nullptr;
    Link& link = found->second;
    return link.owner() == end || link.mapper() == end ? &link : nullptr;
}

Link& Switchboard::add_link(LinkId id, PeerId owner, PeerId mapper) {
    Link& link = links_[id];
    link.id = id;
    link.ends[CIRCUIT_OWNER].peer = owner;
    link.ends[CIRCUIT_MAPPER].peer = mapper;
    peers_.at(owner).links[mapper] = id;
    peers_.at(mapper).links[owner] = id;
    return link;
}

// Only its ends know its id, so after a restart no others can announce that id first.
Link& Switchboard::create_link(PeerId owner, PeerId mapper) {
    LinkId id = outlet_.secret_number();
    while (links_.contains(id)) id = outlet_.secret_number();
    Link& link = add_link(id, owner, mapper);
    const bool returning = roll_.awaits(owner) || roll_.awaits(mapper);
    link.ticks_left = returning ? limits::link_setup_ticks : limits::proxy_wait_ticks;
    unready_links_.insert(id);
    request_offer_if_ready(link);
    return link;
}

void Switchboard::request_offer_if_ready(Link& link) {
    if (link.state != LinkState::ends) return;
    for (const Link::End& end : link.ends) {
        if (peers_.at(end.peer).state != PeerState::ready || roll_.awaits(end.peer)) return;
    }
    link.state = LinkState::offer;
    link.ticks_left = limits::link_setup_ticks;
    auto create = make_message<circuit_msg_link>(CIRCUIT_MSG_LINK_CREATE);
    create.id = link.id;
    create.peer_domain = directory_.domain_of(link.mapper()).value_or(0);
    create.flags = is_proxy(link.mapper()) ? CIRCUIT_LINK_TO_PROXY : 0;
    send(link.owner(), create);
}

Result<> Switchboard::on_link_offer(PeerId from, const circuit_msg_link& untrusted_offer) {
    Link* link = link_of(from, untrusted_offer.id);
    if (link == nullptr) return {};
    if (from != link->owner() || link->state != LinkState::offer) {
        return violation("LINK_OFFER came out of turn");
    }
    link->state = LinkState::attachment;
    ++progress_;

    // The domain is ours to name. With it, false references can only reach the owner's own pages.
    auto attach = make_message<circuit_msg_link>(CIRCUIT_MSG_LINK_ATTACH);
    attach.id = link->id;
    attach.peer_domain = directory_.vms().at(from).domid;
    attach.flags = is_proxy(link->mapper()) ? CIRCUIT_LINK_TO_PROXY : 0;
    attach.port = untrusted_offer.port;
    attach.nonce = untrusted_offer.nonce;
    std::copy_n(untrusted_offer.refs, CIRCUIT_LINK_PAGES, attach.refs);
    send(link->mapper(), attach);
    if (is_proxy(link->mapper())) send_facts(*link);
    return {};
}

Result<> Switchboard::on_link_ready(PeerId from, LinkId untrusted_id) {
    Link* link = link_of(from, untrusted_id);
    if (link == nullptr) return {};
    if (from != link->mapper() || link->state != LinkState::attachment) {
        return violation("LINK_READY came out of turn");
    }
    link->state = LinkState::ready;
    ++progress_;
    unready_links_.erase(link->id);
    for (const Link::End& end : link->ends) {
        for (const CircuitId id : end.open_calls) introduce(circuits_.at(id));
    }
    return {};
}

void Switchboard::on_link_failed(PeerId from, const circuit_msg_status& untrusted_status) {
    roll_.remove_link(from, untrusted_status.id);
    Link* link = link_of(from, untrusted_status.id);
    if (link == nullptr) return count_late_violation(untrusted_status);
    const PeerId other = link->other_than(from);
    const std::uint32_t error = untrusted_status.error;
    if ((untrusted_status.flags & CIRCUIT_STATUS_VIOLATION) != 0) {
        count_reported_violation(from, other);
    } else {
        warn(from, "link",
             fmt::format("gave up its link to {} (errno {})", describe(other), error));
    }
    drop_link(*link, from, error == ENOBUFS || error == ENOMEM || error == ENOSPC);
}

void Switchboard::tick_links() {
    for (const LinkId id : std::set(unready_links_)) {
        Link& link = links_.at(id);
        if (--link.ticks_left > 0) continue;
        const bool owner_is_late = link.state == LinkState::offer || roll_.awaits(link.owner());
        const PeerId late = owner_is_late ? link.owner() : link.mapper();
        warn(late, "link time-out",
             fmt::format("did not set up its link to {} in time", describe(link.other_than(late))));
        drop_link(link, std::nullopt);
    }
}

void Switchboard::tell_link_down(PeerId end, LinkId id) {
    send(end, make_status(CIRCUIT_MSG_LINK_DOWN, id, ECONNRESET));
}

void Switchboard::drop_link(Link& link, std::optional<PeerId> already_knows,
                            bool out_of_resources) {
    const auto tell = [&](PeerId end) {
        if (end != already_knows) tell_link_down(end, link.id);
    };
    if (link.state >= LinkState::offer) tell(link.owner());
    if (link.state >= LinkState::attachment) tell(link.mapper());

    for (Link::End& end : link.ends) {
        while (!end.closing_calls.empty()) forget(*end.closing_calls.begin());
        while (!end.open_calls.empty()) {
            const Circuit& circuit = circuits_.at(*end.open_calls.begin());
            give_up(circuit, out_of_resources);
            forget(circuit.number);
        }
        peers_.at(end.peer).links.erase(link.other_than(end.peer));
    }
    const LinkId id = link.id;
    unready_links_.erase(id);
    links_.erase(id);
}

// For a circuit that its caller has not closed, and whose link is going down.
void Switchboard::give_up(const Circuit& circuit, bool out_of_resources) {
    if (circuit.introduced) {
        if (circuit.killed || circuit.callee_closed) return;
        return report(circuit, EventKind::reset, "an end is gone, or has given up the link");
    }
    if (circuit.call && !circuit.serves_many_peers()) {
        return uplinks_.at(circuit.caller)
            .redial.emplace_back(*circuit.call)
            .tried.push_back(circuit.callee);
    }
    if (out_of_resources) {
        count(circuit.caller, &Counters::limited);
        report(circuit, EventKind::limit, "an end has no memory or event channel for a link");
        return reject(circuit.caller, circuit.setup, ENOBUFS);
    }
    const bool outward = is_proxy(circuit.callee);
    count(circuit.caller, &Counters::refused);
    report(circuit, EventKind::refuse,
           outward ? "no link to the proxy came about" : "no link to the VM came about");
    reject(circuit.caller, circuit.setup, outward ? ENETUNREACH : EHOSTUNREACH);
}

void Switchboard::drop_links_of(PeerId id) {
    const auto& links = peers_.at(id).links;
    while (!links.empty()) drop_link(links_.at(links.begin()->second), id);
}

}  // namespace circuit::control
