// SPDX-License-Identifier: GPL-2.0-or-later
#include "operator/admit/link_setup.hpp"

#include <algorithm>

#include <fmt/core.h>

#include "operator/model/limits.hpp"

namespace circuit::control {

// Only its ends know its id, so after a restart no others can announce that id first.
Link& LinkSetup::create_link(PeerId owner, PeerId mapper) {
    LinkId id = platform_.secret_number();
    while (model_.links.contains(id)) id = platform_.secret_number();
    Link& link = model_.add_link(id, owner, mapper);
    const bool returning =
        model_.announcements.awaits(owner) || model_.announcements.awaits(mapper);
    link.ticks_left = returning ? limits::link_setup_ticks : limits::proxy_wait_ticks;
    model_.unready_links.insert(id);
    request_offer_if_ready(link);
    return link;
}

void LinkSetup::request_offer_if_ready(Link& link) {
    if (link.state != LinkState::ends) return;
    for (const Link::End& end : link.ends) {
        if (model_.peers.at(end.peer).state != PeerState::ready ||
            model_.announcements.awaits(end.peer))
            return;
    }
    link.state = LinkState::offer;
    link.ticks_left = limits::link_setup_ticks;
    auto create = make_message<circuit_msg_link>(CIRCUIT_MSG_LINK_CREATE);
    create.id = link.id;
    create.peer_domain = model_.directory.domain_of(link.mapper()).value_or(0);
    create.flags = link.is_proxied() ? CIRCUIT_LINK_TO_PROXY : 0;
    platform_.send_message(link.owner(), create);
}

Result<> LinkSetup::on_link_offer(PeerId from, const circuit_msg_link& untrusted_offer) {
    Link* link = model_.link_of(from, untrusted_offer.id);
    if (link == nullptr) return {};
    if (from != link->owner() || link->state != LinkState::offer) {
        return violation("LINK_OFFER came out of turn");
    }
    link->state = LinkState::attachment;
    ++model_.progress;

    // The domain is ours to name. With it, false references can only reach the owner's own pages.
    auto attach = make_message<circuit_msg_link>(CIRCUIT_MSG_LINK_ATTACH);
    attach.id = link->id;
    attach.peer_domain = model_.directory.vms().at(from).domid;
    attach.flags = link->is_proxied() ? CIRCUIT_LINK_TO_PROXY : 0;
    attach.port = untrusted_offer.port;
    attach.nonce = untrusted_offer.nonce;
    std::copy_n(untrusted_offer.refs, CIRCUIT_LINK_PAGES, attach.refs);
    platform_.send_message(link->mapper(), attach);
    if (link->is_proxied()) send_facts(*link);
    return {};
}

Result<> LinkSetup::on_link_ready(PeerId from, LinkId untrusted_id) {
    Link* link = model_.link_of(from, untrusted_id);
    if (link == nullptr) return {};
    if (from != link->mapper() || link->state != LinkState::attachment) {
        return violation("LINK_READY came out of turn");
    }
    link->state = LinkState::ready;
    ++model_.progress;
    model_.unready_links.erase(link->id);
    for (const Link::End& end : link->ends) {
        for (const CircuitId id : end.open_calls) introductions_.introduce(model_.circuits.at(id));
    }
    return {};
}

void LinkSetup::send_facts(Link& link) {
    if (link.state < LinkState::attachment) return;
    const Vm& vm = model_.directory.vms().at(link.owner());
    auto facts = make_message<LinkFacts>(msg_link_facts);
    facts.link = link.id;
    facts.vm = link.owner();
    facts.bandwidth = vm.settings.limits.bandwidth.value_or(0);
    facts.mark = vm.mark;
    facts.flags = model_.directory.policy().uses_names() ? link_reports_dns : 0;
    if (std::memcmp(&facts, &link.facts, sizeof(facts)) == 0) return;
    link.facts = facts;
    platform_.send_message(link.mapper(), facts);
}

void LinkSetup::tick() {
    for (const LinkId id : std::set(model_.unready_links)) {
        Link& link = model_.links.at(id);
        if (--link.ticks_left > 0) continue;
        const bool owner_is_late =
            link.state == LinkState::offer || model_.announcements.awaits(link.owner());
        const PeerId late = owner_is_late ? link.owner() : link.mapper();
        reporter_.warn(late, "link time-out",
                       fmt::format("did not set up its link to {} in time",
                                   model_.describe(link.other_than(late))));
        drop_link(link, std::nullopt);
    }
}

void LinkSetup::on_link_failed(PeerId from, const circuit_msg_status& untrusted_status) {
    model_.announcements.remove_link(from, untrusted_status.id);
    Link* link = model_.link_of(from, untrusted_status.id);
    if (link == nullptr) return reporter_.count_late_violation(untrusted_status);
    const PeerId other = link->other_than(from);
    const std::uint32_t error = untrusted_status.error;
    if ((untrusted_status.flags & CIRCUIT_STATUS_VIOLATION) != 0) {
        reporter_.count_reported_violation(from, other);
    } else {
        reporter_.warn(
            from, "link",
            fmt::format("gave up its link to {} (errno {})", model_.describe(other), error));
    }
    drop_link(*link, from, error == ENOBUFS || error == ENOMEM || error == ENOSPC);
}

void LinkSetup::drop_link(Link& link, std::optional<PeerId> already_knows, bool out_of_resources) {
    const auto tell = [&](PeerId end) {
        if (end != already_knows) tell_link_down(end, link.id);
    };
    if (link.state >= LinkState::offer) tell(link.owner());
    if (link.state >= LinkState::attachment) tell(link.mapper());

    for (Link::End& end : link.ends) {
        while (!end.closing_calls.empty()) introductions_.forget(*end.closing_calls.begin());
        while (!end.open_calls.empty()) {
            const Circuit& circuit = model_.circuits.at(*end.open_calls.begin());
            give_up(circuit, out_of_resources);
            introductions_.forget(circuit.number);
        }
        model_.peers.at(end.peer).links.erase(link.other_than(end.peer));
    }
    const LinkId id = link.id;
    model_.unready_links.erase(id);
    model_.links.erase(id);
}

void LinkSetup::drop_links_of(PeerId id) {
    const auto& links = model_.peers.at(id).links;
    while (!links.empty()) drop_link(model_.links.at(links.begin()->second), id);
}

void LinkSetup::tell_link_down(PeerId end, LinkId id) {
    platform_.send_message(end, make_status(CIRCUIT_MSG_LINK_DOWN, id, ECONNRESET));
}

// For a circuit that its caller has not closed, and whose link is going down.
void LinkSetup::give_up(const Circuit& circuit, bool out_of_resources) {
    if (circuit.introduced) {
        if (circuit.killed || circuit.callee_closed) return;
        return reporter_.report(circuit, EventKind::reset,
                                "an end is gone, or has given up the link");
    }
    if (circuit.call && !circuit.serves_many_peers()) {
        return model_.peers.at(circuit.caller)
            .clients_to_retry.emplace_back(*circuit.call)
            .tried.push_back(circuit.callee);
    }
    if (out_of_resources) {
        model_.count(circuit.caller, &Counters::limited);
        reporter_.report(circuit, EventKind::limit,
                         "an end has no memory or event channel for a link");
        return introductions_.reject(circuit.caller, circuit.setup, ENOBUFS);
    }
    const bool outward = circuit.is_outbound();
    model_.count(circuit.caller, &Counters::refused);
    reporter_.report(circuit, EventKind::refuse,
                     outward ? "no link to the proxy came about" : "no link to the VM came about");
    introductions_.reject(circuit.caller, circuit.setup, outward ? ENETUNREACH : EHOSTUNREACH);
}

}  // namespace circuit::control
