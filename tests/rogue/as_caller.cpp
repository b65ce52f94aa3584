// SPDX-License-Identifier: GPL-2.0-or-later
// Mistakes of a caller, which owns the memory. The callee is a guest's module or the proxy.
#include <unistd.h>

#include "scenes.hpp"

namespace rogue {
namespace {

Scene with_link_offer(const std::function<void(circuit_msg_link&)>& tamper) {
    return fault([tamper](Peer& peer) {
        peer.tamper_with_offer = tamper;
        peer.control.send(peer.connect_message());
    });
}

Scene with_open(const std::function<void(circuit_msg_open&)>& tamper) {
    return fault([tamper](Peer& peer) {
        circuit_msg_open open{};
        peer.call(open);
        tamper(open);
        peer.link->send(open);
    });
}

// The callee's first byte shows that its program has the connection.
End open_and_greeted(Peer& peer) {
    End end = peer.open();
    peer.read(end, 1);
    return end;
}

Scene once_open(const std::function<void(Peer&, End&)>& mistake) {
    return fault([mistake](Peer& peer) {
        End end = open_and_greeted(peer);
        mistake(peer, end);
        peer.link->ring(end.their_bell);
        peer.link->ring(CIRCUIT_BELL_MESSAGES);
    });
}

void send_letter(Peer& peer, Letter letter) {
    peer.link->send(letter.bytes(), letter.message.header.length);
}

circuit_msg_ring commit_of(const End& end) {
    auto commit = blank<circuit_msg_ring>(CIRCUIT_MSG_RING_COMMIT);
    commit.id = end.id;
    return commit;
}

// Keeps the callee's ring full and moving, and returns how often it asks for a larger one.
std::string ignore_wants(Peer& peer) {
    peer.greet();
    End end = peer.open();
    int wants = 0;
    Letter letter;
    for (const auto until = Clock::now() + 10s; Clock::now() < until;) {
        peer.read(end, end.in.buffer.size);
        if (peer.take(CIRCUIT_MSG_RING_WANT, letter)) ++wants;
    }
    return std::to_string(wants);
}

// The mapper has mapped a new ring for our direction, and expects us to move.
Scene during_move(const std::function<void(Peer&, End&)>& mistake) {
    return once_open([mistake](Peer& peer, End& end) {
        send_letter(peer, peer.ring_offer(end, CIRCUIT_OWNER, 4));
        peer.await(CIRCUIT_MSG_RING_MAPPED);
        mistake(peer, end);
    });
}

// The wrong reference is in the module's second batch, with sound ones on both sides.
std::string ring_refs(Peer& peer) {
    peer.greet();
    Letter offer = peer.ring_offer(open_and_greeted(peer), CIRCUIT_OWNER, 128);
    offer.ring_refs()[100] = no_such_number;
    send_letter(peer, offer);
    std::optional<std::string> result;
    repeat_until("no answer to the offer", [&] {
        if (!peer.take(CIRCUIT_MSG_RING_MAPPED, offer))
            return (result = peer.consequence()) != std::nullopt;
        result = offer.message.ring.declined != 0 ? "declined" : "mapped";
        return true;
    });
    return *result;
}

std::string flickering_position(Peer& peer) {
    peer.greet();
    End end = open_and_greeted(peer);
    // Whoever reads beyond what was published finds these.
    std::memset(end.out.buffer.flat, '!', end.out.buffer.size);
    return flicker(peer, __u32{1} << 30, [&] {
        if (circuit_ring_unread(&end.out) == 0) peer.write(end, "x");
        return &end.out.shared->written;
    });
}

std::string flickering_message(Peer& peer) {
    peer.greet();
    open_and_greeted(peer);
    return flicker(peer, __u16{0xfff8}, [&] {
        const circuit_ring& ring = peer.link->out;
        __u8* at = ring.buffer.flat + ring.position % ring.buffer.size;
        peer.link->send(status(CIRCUIT_MSG_CLOSE, our_nonce));
        return &reinterpret_cast<circuit_header*>(at)->length;
    });
}

// Each ACCEPT for no call is answered with CLOSE.
std::string unread_link(Peer& peer) {
    peer.greet();
    open_and_greeted(peer);
    auto accept = blank<circuit_msg_answer>(CIRCUIT_MSG_ACCEPT);
    accept.id = accept.cookie = our_nonce;
    accept.bell = 1;
    Letter letter;
    repeat_until(
        "nobody minded",
        [&] {
            while (peer.link->try_put(&accept, sizeof accept)) continue;
            peer.link->ring(CIRCUIT_BELL_MESSAGES);
            return peer.control.receive(letter) && letter.type() == CIRCUIT_MSG_LINK_DOWN;
        },
        300s);  // At its rate of messages, a module takes 90 s to fill its queue.
    return "link down";
}

// Without a word to anybody, as when the guest dies.
Scene vanishing(const std::function<void(Peer&)>& steps) {
    return [steps](Peer& peer) -> std::string {
        peer.greet();
        steps(peer);
        say("vanished");
        _exit(0);
    };
}

Scene echo_with(__u32 features) {
    return [features](Peer& peer) {
        peer.greet(features);
        End end = peer.open();
        peer.write(end, "ping");
        return peer.read(end, 4) == "ping" ? "echoed" : "garbled";
    };
}

// The call names one peer, and the frame the one that comes on standard input.
std::string datagram_for_another(Peer& peer) {
    std::string address;
    __u16 port = 0;
    std::cin >> address >> port;
    peer.greet();
    End end = peer.open(IPPROTO_UDP);
    peer.write(end, datagram(endpoint(address, port), "ping"));
    circuit_datagram header{};
    std::memcpy(&header, peer.read(end, sizeof header).data(), sizeof header);
    if (header.kind == CIRCUIT_DATAGRAM_ERROR) return strerrorname_np(header.error);
    return peer.read(end, header.length);
}

// A sound datagram follows, which is answered unless the circuit is reset.
Scene with_frame(const std::function<void(circuit_datagram&)>& tamper) {
    return [tamper](Peer& peer) {
        peer.greet();
        End end = peer.open(IPPROTO_UDP);
        circuit_datagram header{};
        header.peer = peer.flow.destination;
        tamper(header);
        peer.write(end, {reinterpret_cast<const char*>(&header), sizeof header});
        const std::string filling(8, 0);
        __u32 left = CIRCUIT_FRAME_SIZE(header.length) - sizeof header;
        std::optional<std::string> result;
        bool asked = false;
        repeat_until("neither an answer nor a reset", [&] {
            while (!asked && circuit_ring_unread(&end.out) <= 1024) {
                asked = left == 0;
                peer.write(end, asked ? datagram(peer.flow.destination, "ping") : filling);
                left -= filling.size();
            }
            result = circuit_ring_readable(&end.in) > 0 ? "dropped" : peer.consequence();
            return result.has_value();
        });
        return *result;
    };
}

}  // namespace

std::string datagram(const circuit_endpoint& peer, std::string_view payload) {
    circuit_datagram header{};
    header.length = payload.size();
    header.peer = peer;
    std::string frame(reinterpret_cast<const char*>(&header), sizeof header);
    frame += payload;
    frame.resize(CIRCUIT_FRAME_SIZE(payload.size()));
    return frame;
}

Scenes scenes_as_caller() {
    return {
        {"oldest-module", echo_with(0)},
        {"link-domain",
         [](Peer& peer) {
             peer.tamper_with_offer = [](auto& offer) {
                 offer.peer_domain = 1;
                 offer.flags ^= CIRCUIT_LINK_TO_PROXY;
             };
             return echo_with(0)(peer);
         }},
        {"link-refs", with_link_offer([](auto& offer) { offer.refs[3] = no_such_number; })},
        {"link-port", with_link_offer([](auto& offer) { offer.port = no_such_number; })},
        {"link-nonce", with_link_offer([](auto& offer) { offer.nonce++; })},
        {"link-never-offered", with_link_offer([](auto& offer) { offer.id = our_nonce; })},
        {"open-refs", with_open([](auto& open) { open.refs[1] = no_such_number; })},
        {"open-nonce", with_open([](auto& open) { open.nonce++; })},
        {"open-bell", with_open([](auto& open) { open.bell = CIRCUIT_BELLS; })},
        {"write-position", once_open([](Peer&, End& end) { end.out.shared->written = 1U << 20; })},
        {"read-position", once_open([](Peer&, End& end) { end.in.shared->consumed = 1U << 30; })},
        {"generation", once_open([](Peer&, End& end) {
             end.out.shared->generation = 1;  // A byte in a ring that nobody offered.
             end.out.shared->written = 1;
         })},
        {"position-flicker", flickering_position},
        {"link-flicker", flickering_message},
        {"link-write-position",
         once_open([](Peer& peer, End&) { peer.link->out.shared->written += 1U << 20; })},
        {"link-read-position", once_open([](Peer& peer, End& end) {
             // Only a writer looks at it, so it gets something to answer.
             peer.link->in.shared->consumed += 1U << 20;
             send_letter(peer, peer.ring_offer(end, CIRCUIT_OWNER, 4));
         })},
        {"link-type", once_open([](Peer& peer, End& end) {
             peer.link->send(status(CIRCUIT_MSG_KILL, end.id));
         })},
        {"half-a-message", once_open([](Peer& peer, End& end) {
             const auto close = status(CIRCUIT_MSG_CLOSE, end.id);
             peer.link->send(&close, sizeof close - 8);
         })},
        {"ring-size", once_open([](Peer& peer, End& end) {
             send_letter(peer, peer.ring_offer(end, CIRCUIT_OWNER, 3));
         })},
        {"ring-without-refs", once_open([](Peer& peer, End& end) {
             Letter offer = peer.ring_offer(end, CIRCUIT_OWNER, 4);
             offer.message.ring.pages = CIRCUIT_RING_MAX_PAGES;
             send_letter(peer, offer);
         })},
        {"ring-refs", ring_refs},
        {"commit-without-move",
         once_open([](Peer& peer, End& end) { peer.link->send(commit_of(end)); })},
        {"false-commit",
         during_move([](Peer& peer, End& end) { peer.link->send(commit_of(end)); })},
        {"second-offer", during_move([](Peer& peer, End& end) {
             send_letter(peer, peer.ring_offer(end, CIRCUIT_OWNER, 4));
         })},
        {"close-unfinished", during_move([](Peer& peer, End& end) {
             peer.link->send(status(CIRCUIT_MSG_CLOSE, end.id));
         })},
        {"ignore-wants", ignore_wants},
        {"unread-link", unread_link},
        {"unread-stream",
         [](Peer& peer) {
             peer.greet();
             End end = open_and_greeted(peer);
             hold_at("not reading");
             // In small reads, since a writer refills the ring only once it is half empty.
             for (int kib = 0; kib < 64; ++kib) peer.read(end, 1024);
             return "flowing";
         }},
        {"vanish-calling", vanishing([](Peer& peer) {
             peer.control.send(peer.connect_message());
             peer.await(CIRCUIT_MSG_LINK_CREATE);
         })},
        {"vanish-accepted", vanishing([](Peer& peer) {
             circuit_msg_open open{};
             peer.call(open);
         })},
        {"vanish-moving", vanishing([](Peer& peer) {
             send_letter(peer, peer.ring_offer(open_and_greeted(peer), CIRCUIT_MAPPER, 256));
         })},
        {"datagram-peer", datagram_for_another},
        {"datagram-length", with_frame([](auto& header) { header.length = 0xffff; })},
        {"datagram-kind", with_frame([](auto& header) { header.kind = 7; })},
    };
}

}  // namespace rogue
