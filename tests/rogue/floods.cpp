// SPDX-License-Identifier: GPL-2.0-or-later
// Each flood does one thing as fast as it can, and spins when it cannot.
#include "scenes.hpp"

namespace rogue {
namespace {

template <typename Step>
[[noreturn]] void for_ever(Step step) {
    step();
    say("ready");
    for (;;) step();
}

void discard_messages(Peer& peer) {
    static Letter letter;
    while (peer.receive(letter)) continue;
}

template <typename Message>
void offer_to_operator(Peer& peer, const Message& message) {
    static_cast<void>(peer.control.try_send(&message, sizeof message));
}

// Whether they are rejected, refused or accepted depends on the port. It gives up each call that
// is accepted, and reports each one closed, so no table ever fills.
std::string flood_calls(Peer& peer) {
    peer.greet();
    Letter letter;
    for_ever([&] {
        offer_to_operator(peer, peer.connect_message());
        while (peer.receive(letter)) {
            const __u64 id = letter.message.status.id;
            if (letter.type() == CIRCUIT_MSG_ROUTE) {
                const auto closed = status(CIRCUIT_MSG_CLOSED, id);
                while (!peer.control.try_send(&closed, sizeof closed)) continue;
            } else if (letter.type() == CIRCUIT_MSG_ACCEPT) {
                peer.link->send(status(CIRCUIT_MSG_CLOSE, id, ECONNRESET));
            }
        }
    });
}

std::string flood_claims(Peer& peer) {
    peer.greet();
    auto claim = blank<circuit_msg_claim>(CIRCUIT_MSG_CLAIM);
    claim.port = peer.flow.destination.port;
    claim.protocol = IPPROTO_TCP;
    for_ever([&] {
        if (peer.control.try_send(&claim, sizeof claim)) claim.state ^= CIRCUIT_CLAIM_SERVING;
    });
}

std::string flood_control_events(Peer& peer) {
    peer.greet();
    for_ever([&] { peer.control.notify(); });
}

std::string flood_control_messages(Peer& peer) {
    peer.greet();
    const std::vector batch(64, status(CIRCUIT_MSG_CLOSED, our_nonce));
    for_ever([&] {
        static_cast<void>(peer.control.try_send(batch.data(), batch.size() * sizeof batch[0]));
    });
}

std::string flood_xenstore(Peer& peer) {
    peer.greet();
    for_ever([&] { peer.control.publish(); });
}

// Each channel makes a link and then says something malformed.
std::string flood_reconnects(Peer& first) {
    for_ever([&] {
        Peer peer(first.flow);
        peer.greet();
        peer.control.send(peer.connect_message());
        Letter letter;
        while (!peer.take(CIRCUIT_MSG_ROUTE, letter) && !peer.take(CIRCUIT_MSG_REJECT, letter)) {
        }
        peer.control.send(circuit_msg_status{});
        while (peer.control.is_open()) continue;
    });
}

std::string flood_link_events(Peer& peer) {
    peer.greet();
    const End end = peer.open();
    for_ever([&] {
        peer.link->ring(end.their_bell);
        peer.link->notify();
    });
}

std::string flood_bells(Peer& peer) {
    peer.greet();
    peer.open();
    const circuit_bells& bells = peer.link->their_bells;
    for_ever([&] {
        std::memset(bells.words, 0xff, CIRCUIT_BELLS / 8);
        std::memset(bells.summary->groups, 0xff, sizeof bells.summary->groups);
        peer.link->notify();
    });
}

// One circuit moves a byte with each event, and the bells of all the others ring for nothing.
std::string flood_idle_bells(Peer& peer) {
    peer.greet();
    End busy = peer.open();
    std::vector<End> idle(200);
    for (End& end : idle) end = peer.open();
    for_ever([&] {
        bool asleep = false;
        for (const End& end : idle) {
            asleep |= circuit_bells_ring(&peer.link->their_bells, end.their_bell);
        }
        if (circuit_ring_unread(&busy.out) < 1024) peer.write(busy, "x");
        if (asleep) peer.link->notify();
        const __s32 readable = circuit_ring_readable(&busy.in);
        if (readable > 0) peer.read(busy, readable);
    });
}

// Steps back so far that a careless comparison takes each for a step ahead.
std::string flood_false_progress(Peer& peer) {
    peer.greet();
    End end = peer.open();
    __u32 step = 0;
    for_ever([&] {
        end.in.shared->consumed = end.in.position - (++step % 200) * (8U << 20);
        peer.link->ring(end.their_bell);
    });
}

std::string flood_link_messages(Peer& peer) {
    peer.greet();
    auto options = blank<circuit_msg_options>(CIRCUIT_MSG_OPTIONS);
    options.id = peer.open().id;
    for_ever([&] {
        while (peer.link->try_put(&options, sizeof options)) options.options.flags ^= 3;
        peer.link->ring(CIRCUIT_BELL_MESSAGES);
    });
}

// Has the largest ring mapped, and then declines to move.
std::string flood_rings(Peer& peer) {
    peer.greet();
    Letter offer = peer.ring_offer(peer.open(), CIRCUIT_OWNER, CIRCUIT_RING_MAX_PAGES);
    circuit_msg_ring commit = offer.message.ring;
    commit.header = {CIRCUIT_MSG_RING_COMMIT, sizeof commit, 0};
    commit.declined = 1;
    Letter letter;
    for_ever([&] {
        peer.link->send(offer.bytes(), offer.message.header.length);
        while (!peer.take(CIRCUIT_MSG_RING_MAPPED, letter)) continue;
        if (letter.message.ring.declined != 0) return;
        peer.link->send(commit);
        while (!peer.take(CIRCUIT_MSG_RING_RELEASED, letter)) continue;
    });
}

// Each datagram is for another port of our own address, so none leaves the proxy.
std::string flood_udp_peers(Peer& peer) {
    peer.greet();
    End end = peer.open(IPPROTO_UDP);
    circuit_endpoint to = peer.flow.source;
    for_ever([&] {
        while (circuit_ring_unread(&end.out) <= 1024) {
            to.port = to.port % 65535 + 1;
            peer.write(end, datagram(to, ""));
        }
        const __s32 readable = circuit_ring_readable(&end.in);
        if (readable > 0) peer.read(end, readable);
        discard_messages(peer);
    });
}

// It reads neither its streams, nor its link, nor the answers to the calls that it goes on making.
std::string flood_unread(Peer& peer) {
    peer.greet();
    for (int count = 0; count < 16; ++count) {
        End end = peer.open();
        peer.write(end, std::string(end.out.buffer.size, 'x'));
    }
    for_ever([&] { offer_to_operator(peer, peer.connect_message()); });
}

}  // namespace

Scenes floods() {
    return {
        {"flood-nothing", [](Peer&) -> std::string { for_ever([] { return Clock::now(); }); }},
        {"flood-calls", flood_calls},
        {"flood-claims", flood_claims},
        {"flood-control-events", flood_control_events},
        {"flood-control-messages", flood_control_messages},
        {"flood-xenstore", flood_xenstore},
        {"flood-reconnects", flood_reconnects},
        {"flood-link-events", flood_link_events},
        {"flood-bells", flood_bells},
        {"flood-idle-bells", flood_idle_bells},
        {"flood-false-progress", flood_false_progress},
        {"flood-link-messages", flood_link_messages},
        {"flood-rings", flood_rings},
        {"flood-udp-peers", flood_udp_peers},
        {"flood-unread", flood_unread},
    };
}

}  // namespace rogue
