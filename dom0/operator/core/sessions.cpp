// SPDX-License-Identifier: GPL-2.0-or-later
#include "operator/core/sessions.hpp"

#include <fmt/core.h>

namespace circuit::control {
namespace {

constexpr std::uint32_t features =
    CIRCUIT_FEATURE_UDP | CIRCUIT_FEATURE_SHARES | CIRCUIT_FEATURE_RESUME;

}  // namespace

void Sessions::channel_opened(PeerId id) {
    Peer& peer = model_.peers.at(id);
    peer.state = PeerState::connecting;
    peer.abi_version.reset();
}

void Sessions::channel_closed(PeerId id, const Error& reason) {
    Peer& peer = model_.peers.at(id);
    if (peer.state == PeerState::ready) end(id);
    peer.state = reason.violation ? PeerState::quarantined : PeerState::absent;
    if (reason.violation && model_.announcements.awaits(id)) end(id);
    peer.message = reason.to_string();
    peer.config.clear();
    peer.usage_request.reset();
    if (reason.violation) {
        reporter_.report_violation(id, peer.message);
        reporter_.warn(id, reason.what, "broke the protocol and lost its links: " + peer.message);
    } else if (peer.log.allows(reason.what, platform_.now())) {
        platform_.log(Level::info,
                      fmt::format("{} has no channel: {}", model_.describe(id), peer.message));
    }
}

Result<> Sessions::on_hello(PeerId from, const circuit_msg_hello& untrusted_hello) {
    Peer& peer = model_.peers.at(from);
    peer.abi_version = untrusted_hello.version;
    peer.features = untrusted_hello.features & (features | feature_call_window);

    auto welcome = make_message<circuit_msg_hello>(CIRCUIT_MSG_WELCOME);
    welcome.version = CIRCUIT_ABI_VERSION;
    welcome.features = features | peer.features;
    if (!model_.announcements.awaits(from)) welcome.features &= ~CIRCUIT_FEATURE_RESUME;
    if (untrusted_hello.version != CIRCUIT_ABI_VERSION) {
        welcome.error = EPROTONOSUPPORT;
        platform_.send_message(from, welcome);
        if (model_.announcements.awaits(from)) end(from);
        peer.state = PeerState::incompatible;
        peer.message = fmt::format("speaks ABI version {} and the operator {}; upgrade the older",
                                   untrusted_hello.version, CIRCUIT_ABI_VERSION);
        reporter_.warn(from, "version", peer.message);
        return {};
    }

    ++model_.progress;
    platform_.remember(SavedChannel{from, true});
    platform_.send_message(from, welcome);
    peer.state = PeerState::ready;
    peer.message.clear();
    if (peer.log.allows("ready", platform_.now())) {
        platform_.log(Level::info, model_.describe(from) + " is connected");
    }
    roles_.of(from).on_greeted(from);
    if (!model_.announcements.awaits(from)) {
        on_ready(from);
    } else if ((peer.features & CIRCUIT_FEATURE_RESUME) == 0) {
        stop_waiting_for(from);
    }
    return {};
}

// Lets go of all that lasts only as long as the peer's channel.
void Sessions::end(PeerId id) {
    platform_.remember(SavedChannel{id, false});
    model_.announcements.remove_all_of(id);
    adoption_.finish(id);
    link_setup_.drop_links_of(id);
    introductions_.queue().drop_refusals_of(id);
    model_.peers.at(id).renumbered.clear();
    roles_.of(id).on_lost(id);
}

void Sessions::tick() {
    for (const PeerId late : model_.announcements.tick()) {
        reporter_.warn(late, "resume time-out",
                       "did not report back in time, and loses its connections");
        if (model_.peers.at(late).state == PeerState::ready) {
            stop_waiting_for(late);
        } else {
            end(late);
        }
    }
}

// The peer is greeted, and has no more to announce.
void Sessions::on_ready(PeerId id) {
    for (const auto& [other, link] : model_.peers.at(id).links)
        link_setup_.request_offer_if_ready(model_.links.at(link));
    roles_.of(id).on_ready(id);
}

void Sessions::stop_waiting_for(PeerId id) {
    if (!model_.announcements.awaits(id)) return;
    adoption_.finish(id);
    if (model_.peers.at(id).state == PeerState::ready) on_ready(id);
}

Result<> Sessions::on_resume(PeerId from, const Message& untrusted_message) {
    if ((model_.peers.at(from).features & CIRCUIT_FEATURE_RESUME) == 0) {
        return violation("an announcement came without its feature");
    }
    if (model_.announcements.awaits(from)) ++model_.progress;
    if (untrusted_message.type() != CIRCUIT_MSG_RESUME_END)
        return adoption_.on_announcement(from, untrusted_message);
    stop_waiting_for(from);
    return {};
}

}  // namespace circuit::control
