// SPDX-License-Identifier: GPL-2.0-or-later
// Mistakes of a callee. It maps a guest's memory, or is called by the proxy on a shared port.
#include <algorithm>
#include <span>

#include "scenes.hpp"

namespace rogue {
namespace {

using Pages = std::span<__u8>;

// The destination's port is claimed if a share leads to it.
void listen(Peer& peer) {
    peer.greet();
    auto claim = blank<circuit_msg_claim>(CIRCUIT_MSG_CLAIM);
    claim.port = peer.flow.destination.port;
    claim.protocol = IPPROTO_TCP;
    claim.state = CIRCUIT_CLAIM_SERVING;
    peer.control.send(claim);
    peer.await_operator();
    say("ready");
}

Scene with_accept(const std::function<void(circuit_msg_answer&)>& tamper) {
    return [tamper](Peer& peer) {
        listen(peer);
        circuit_msg_answer accept = peer.await_call();
        tamper(accept);
        peer.link->send(accept);
        return peer.await_consequence();
    };
}

Scene once_answered(const std::function<void(Peer&, End&)>& mistake) {
    return [mistake](Peer& peer) {
        listen(peer);
        End end = peer.answer();
        peer.read(end, 1);
        mistake(peer, end);
        peer.link->ring(end.their_bell);
        return peer.await_consequence();
    };
}

circuit_msg_ring about_ring(circuit_message_type type, const End& end, circuit_side writer) {
    auto message = blank<circuit_msg_ring>(type);
    message.id = end.id;
    message.writer = writer;
    return message;
}

Pages obtain_ring(Peer& peer, const End& end, circuit_side writer, __u16 pages) {
    auto want = about_ring(CIRCUIT_MSG_RING_WANT, end, writer);
    want.pages = pages;
    peer.link->send(want);
    Letter offer = peer.await(CIRCUIT_MSG_RING_OFFER);
    pages = offer.message.ring.pages;
    return {peer.link->map(offer.ring_refs(), pages), std::size_t{pages} * CIRCUIT_PAGE_SIZE};
}

bool is_all(Pages pages, __u8 value) {
    return std::ranges::all_of(pages, [&](__u8 byte) { return byte == value; });
}

// Looks for old data in fresh pages. Then it says that it has unmapped them, and watches whether
// their owner puts them to another use.
std::string keep_pages(Peer& peer) {
    constexpr __u8 mark = 0xa5;
    listen(peer);
    const End end = peer.answer();
    const Pages base(end.base, std::size_t{CIRCUIT_BASE_PAGES} * CIRCUIT_PAGE_SIZE);
    const Pages ring = obtain_ring(peer, end, CIRCUIT_MAPPER, 256);
    if (!is_all(base.subspan(sizeof(circuit_control)), 0) || !is_all(ring, 0)) return "old data";
    peer.link->send(status(CIRCUIT_MSG_CLOSE, end.id, ECONNRESET));
    hold_at("closed");
    for (const Pages pages : {base, ring}) std::ranges::fill(pages, mark);
    hold_at("marked");
    return is_all(base, mark) && is_all(ring, mark) ? "untouched" : "in use";
}

// Takes the largest rings of its first circuits, says one byte on each, and keeps it all.
std::string never_unmap(Peer& peer) {
    listen(peer);
    for (int count = 0;; ++count) {
        End end = peer.answer();
        for (const circuit_side writer : {CIRCUIT_OWNER, CIRCUIT_MAPPER}) {
            if (count < 8) obtain_ring(peer, end, writer, CIRCUIT_RING_MAX_PAGES);
        }
        peer.write(end, "x");
        for (Letter ignored; peer.take(CIRCUIT_MSG_CLOSE, ignored);) continue;
    }
}

// Accepts every call, and maps and closes none.
std::string accept_all(Peer& peer) {
    listen(peer);
    for (Letter letter;; std::this_thread::sleep_for(1ms)) {
        while (peer.receive(letter)) {
            if (letter.type() != CIRCUIT_MSG_INTRODUCE) continue;
            auto accept = blank<circuit_msg_answer>(CIRCUIT_MSG_ACCEPT);
            accept.id = letter.message.setup.id;
            accept.cookie = letter.message.setup.cookie;
            accept.bell = 1;
            peer.link->send(accept);
        }
    }
}

Scene saying(const std::function<void(Peer&)>& steps) {
    return [steps](Peer& peer) {
        listen(peer);
        steps(peer);
        hold_at("said");
        return "done";
    };
}

}  // namespace

Scenes scenes_as_callee() {
    return {
        {"answer-cookie", with_accept([](auto& accept) { accept.cookie++; })},
        {"answer-bell", with_accept([](auto& accept) { accept.bell = CIRCUIT_BELLS; })},
        {"answer-error", saying([](Peer& peer) {
             circuit_msg_answer refuse = peer.await_call();
             refuse.header.type = CIRCUIT_MSG_REFUSE;
             refuse.error = 512;  // The kernel's own ERESTARTSYS.
             peer.link->send(refuse);
         })},
        {"callee-close-unfinished", saying([](Peer& peer) {
             End end = peer.answer();
             peer.read(end, 1);
             peer.link->send(status(CIRCUIT_MSG_CLOSE, end.id));
         })},
        {"callee-write-position",
         once_answered([](Peer&, End& end) { end.out.shared->written = 1U << 20; })},
        {"callee-read-position",
         once_answered([](Peer&, End& end) { end.in.shared->consumed = 1U << 30; })},
        {"mapped-without-offer", once_answered([](Peer& peer, End& end) {
             peer.link->send(about_ring(CIRCUIT_MSG_RING_MAPPED, end, CIRCUIT_MAPPER));
         })},
        {"offer-from-mapper", once_answered([](Peer& peer, End& end) {
             Letter offer = peer.ring_offer(end, CIRCUIT_MAPPER, 4);
             peer.link->send(offer.bytes(), offer.message.header.length);
         })},
        {"false-move", once_answered([](Peer& peer, End& end) {
             obtain_ring(peer, end, CIRCUIT_MAPPER, 4);
             peer.link->send(about_ring(CIRCUIT_MSG_RING_MAPPED, end, CIRCUIT_MAPPER));
         })},
        {"early-release", once_answered([](Peer& peer, End& end) {
             obtain_ring(peer, end, CIRCUIT_OWNER, 4);
             peer.link->send(about_ring(CIRCUIT_MSG_RING_RELEASED, end, CIRCUIT_OWNER));
         })},
        {"keep-pages", keep_pages},
        {"never-unmap", never_unmap},
        {"accept-all", accept_all},
    };
}

}  // namespace rogue
