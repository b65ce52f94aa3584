// SPDX-License-Identifier: GPL-2.0-or-later
// Mistakes in xenstore and on the control channel.
#include "scenes.hpp"

namespace rogue {
namespace {

// How far back from our own the ids of other VMs' links and circuits are tried.
constexpr __u64 ids_tried = 4096;

Scene with_header(const circuit_header& header) {
    return fault([header](Peer& peer) { peer.control.send(circuit_msg_status{header, 0, 0, 0}); });
}

Scene with_connect(const std::function<void(circuit_msg_setup&)>& tamper) {
    return fault([tamper](Peer& peer) {
        auto connect = peer.connect_message();
        tamper(connect);
        peer.control.send(connect);
    });
}

Scene in_vchan(const std::function<void(libxenvchan&)>& scribble) {
    return fault([scribble](Peer& peer) {
        scribble(peer.control.vchan());
        peer.control.notify();
    });
}

// The operator cannot tell us what it thinks of these, so the test asks it.
Scene when_publishing(const std::function<void(Control&)>& publish) {
    return [publish](Peer& peer) {
        publish(peer.control);
        hold_at("published");
        return peer.control.vchan().ring->cli_live == 1 ? "connected" : "not connected";
    };
}

std::string unknown_version(Peer& peer) {
    auto hello = blank<circuit_msg_hello>(CIRCUIT_MSG_HELLO);
    hello.version = 99;
    peer.control.send(hello);
    peer.control.send(peer.connect_message());
    peer.control.publish();
    hold_at(strerrorname_np(static_cast<int>(peer.await(CIRCUIT_MSG_WELCOME).message.hello.error)));
    Letter letter;
    return peer.receive(letter) ? "served" : "not served";
}

std::string no_hello(Peer& peer) {
    peer.control.send(peer.connect_message());
    peer.control.publish();
    return peer.await_consequence();
}

std::string flickering_length(Peer& peer) {
    peer.greet();
    return flicker(peer, __u16{0xfff8}, [&] {
        const libxenvchan_ring& ring = peer.control.vchan().write;
        const __u32 at = ring.shr->prod % (1U << ring.order);
        const auto message = status(CIRCUIT_MSG_USAGE_END, 0);
        if (peer.control.is_open()) peer.control.send(message);
        return &reinterpret_cast<circuit_header*>(static_cast<__u8*>(ring.buffer) + at)->length;
    });
}

// Calls until the operator takes no more, and only then reads the answers.
std::string unread_answers(Peer& peer) {
    peer.greet();
    // Of all requests that are answered, this one has the highest rate.
    auto claim = blank<circuit_msg_claim>(CIRCUIT_MSG_CLAIM);
    claim.cookie = our_nonce;
    claim.port = peer.flow.destination.port;
    claim.protocol = IPPROTO_TCP;
    claim.state = CIRCUIT_CLAIM_FREE;
    int asked = 0;
    for (auto progress = Clock::now(); Clock::now() < progress + 2s;) {
        if (peer.control.try_send(&claim, sizeof claim)) {
            ++asked;
            progress = Clock::now();
        } else {
            std::this_thread::sleep_for(10ms);
        }
        require(asked < 20000, "the operator buffers without end");
    }
    hold_at("held back");
    for (; asked > 0; --asked) peer.await(CIRCUIT_MSG_CLAIMED);
    return "all answered";
}

std::string others_port(Peer& peer) {
    peer.greet();
    const __u16 port = peer.flow.destination.port;
    peer.claim(port, CIRCUIT_CLAIM_FREE);
    const __u32 error = peer.claim(port, CIRCUIT_CLAIM_SERVING);

    // Without a cookie, and for a port that is shared with other VMs only.
    auto claim = blank<circuit_msg_claim>(CIRCUIT_MSG_CLAIM);
    claim.protocol = IPPROTO_TCP;
    claim.state = CIRCUIT_CLAIM_SERVING;
    for (claim.port = port; claim.port <= port + 1; ++claim.port) peer.control.send(claim);
    peer.await_operator();
    hold_at(error == 0 ? "granted" : strerrorname_np(static_cast<int>(error)));
    Letter letter;
    return peer.take(CIRCUIT_MSG_INTRODUCE, letter) ? "called" : "not called";
}

// Ids count up, so those of the VMs that came earlier are just below our own.
std::string others_circuits(Peer& peer) {
    peer.greet();
    End own = peer.open();
    for (__u64 id = own.id - 1; id != 0 && id + ids_tried > own.id; --id) {
        auto usage = blank<circuit_msg_usage>(CIRCUIT_MSG_USAGE);
        usage.id = id;
        usage.sent = our_nonce;
        peer.control.send(usage);
        peer.control.send(status(CIRCUIT_MSG_CLOSED, id, ECONNREFUSED));
        if (id + 64 > own.id) peer.link->send(status(CIRCUIT_MSG_CLOSE, id, ECONNRESET));
    }
    for (__u64 id = peer.link->id - 1; id != 0 && id + ids_tried > peer.link->id; --id) {
        auto offer = blank<circuit_msg_link>(CIRCUIT_MSG_LINK_OFFER);
        offer.id = id;
        peer.control.send(offer);
        peer.control.send(status(CIRCUIT_MSG_LINK_READY, id));
        peer.control.send(status(CIRCUIT_MSG_LINK_FAILED, id, ECONNRESET));
    }
    peer.await_operator();
    // The second call is answered behind all that went over the link.
    own = peer.open();
    peer.write(own, "ping");
    return peer.read(own, 4) == "ping" ? "echoed" : "garbled";
}

}  // namespace

Scenes scenes_with_operator() {
    constexpr __u16 size = sizeof(circuit_msg_status);
    return {
        {"unknown-version", unknown_version},
        {"no-hello", no_hello},
        {"second-hello", with_header({CIRCUIT_MSG_HELLO, size, 0})},
        {"control-type", with_header({63, size, 0})},
        {"operators-type", with_header({CIRCUIT_MSG_KILL, size, 0})},
        {"proxys-type", with_header({192, size, 0})},
        {"control-short", with_header({CIRCUIT_MSG_CONNECT, size, 0})},
        {"control-long", with_header({CIRCUIT_MSG_CLOSED, CIRCUIT_MESSAGE_MAX + 8, 0})},
        {"control-flicker", flickering_length},
        {"control-write-position",
         in_vchan([](auto& vchan) { vchan.write.shr->prod += 1U << 20; })},
        {"control-read-position", in_vchan([](auto& vchan) { vchan.read.shr->cons += 1U << 20; })},
        {"operators-position", in_vchan([](auto& vchan) { vchan.write.shr->cons -= 8; })},
        {"chosen-id", with_connect([](auto& connect) { connect.id = 1; })},
        {"unknown-protocol", with_connect([](auto& connect) { connect.protocol = IPPROTO_ICMP; })},
        {"bare-call", with_connect([](auto&) {})},
        {"unread-answers", unread_answers},
        {"others-port", others_port},
        {"others-circuits", others_circuits},
        {"control-refs", when_publishing([](Control& control) {
             control.vchan().ring->grants[5] = no_such_number;
             control.publish();
         })},
        {"control-order", when_publishing([](Control& control) {
             control.vchan().ring->left_order = 31;
             control.publish();
         })},
        {"epoch-text", when_publishing([](Control& control) {
             write_to_xenstore("epoch", control.epoch() + "/../ROGUE\n\033[31m");
         })},
    };
}

}  // namespace rogue
