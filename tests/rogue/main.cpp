// SPDX-License-Identifier: GPL-2.0-or-later
// lab-rogue FAULT SOURCE DESTINATION PORT: in a guest without the module, breaks the protocol in
// one way, and prints what became of it.
#include <functional>
#include <iostream>
#include <map>
#include <vector>

#include "peer.hpp"

namespace {

using rogue::blank;
using rogue::Peer;

struct Call {
    circuit_endpoint source;
    circuit_endpoint destination;
};

using Fault = std::function<void(Peer&, const Call&)>;

// The fault gets an accepted call, and the OPEN that an honest caller would send next.
Fault once_accepted(const std::function<void(Peer&, circuit_msg_open)>& fault) {
    return [fault](Peer& peer, const Call& call) {
        peer.call(call.source, call.destination);
        fault(peer, peer.await_accept());
    };
}

Fault in_control_area(const std::function<void(circuit_control&)>& scribble) {
    return once_accepted([scribble](Peer& peer, const circuit_msg_open& open) {
        peer.tell_callee(open);
        scribble(peer.control());
        peer.ring_circuit();
    });
}

Fault to_operator(const circuit_header& header) {
    return [header](Peer& peer, const Call&) {
        peer.tell_operator(circuit_msg_status{header, 0, 0, 0});
    };
}

std::map<std::string, Fault> faults() {
    return {
        {"control-type", to_operator({63, sizeof(circuit_msg_status), 0})},
        {"control-length", to_operator({CIRCUIT_MSG_CONNECT, sizeof(circuit_msg_status), 0})},
        {"honest-call",
         [](Peer& peer, const Call& call) { peer.call(call.source, call.destination); }},
        {"write-position",
         in_control_area([](auto& control) { control.from[CIRCUIT_OWNER].written = 1U << 20; })},
        {"read-position",
         in_control_area([](auto& control) { control.from[CIRCUIT_MAPPER].consumed = 1U << 30; })},
        {"generation", in_control_area([](auto& control) {
             control.from[CIRCUIT_OWNER].generation = 1;  // A byte in a ring that nobody offered.
             control.from[CIRCUIT_OWNER].written = 1;
         })},
        {"nonce", once_accepted([](Peer& peer, circuit_msg_open open) {
             open.nonce++;
             peer.tell_callee(open);
         })},
        {"out-of-turn", once_accepted([](Peer& peer, const circuit_msg_open& open) {
             auto commit = blank<circuit_msg_ring>(CIRCUIT_MSG_RING_COMMIT);
             commit.id = open.id;
             peer.tell_callee(open);
             peer.tell_callee(commit);
         })},
        {"link-message", once_accepted([](Peer& peer, circuit_msg_open open) {
             open.bell = CIRCUIT_BELLS;
             peer.tell_callee(open);
         })},
        {"link-position", once_accepted([](Peer& peer, const circuit_msg_open&) {
             peer.link().from[CIRCUIT_OWNER].written += 1U << 20;
             peer.ring(CIRCUIT_BELL_MESSAGES);
         })},
    };
}

}  // namespace

int main(int count, char** words) try {
    const std::vector<std::string> arguments(words + 1, words + count);
    const Fault fault = faults().at(arguments.at(0));
    const Call call{rogue::endpoint(arguments.at(1), 40000),
                    rogue::endpoint(arguments.at(2), std::stoi(arguments.at(3)))};
    Peer peer;
    fault(peer, call);
    std::cout << peer.await_consequence() << '\n';
    return 0;
} catch (const std::exception& error) {
    std::cerr << "lab-rogue: " << error.what() << '\n';
    return 1;
}
