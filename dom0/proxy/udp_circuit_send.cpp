// SPDX-License-Identifier: GPL-2.0-or-later
// A UDP circuit's datagrams from the guest to the outside.
#include "proxy/guest_link.hpp"
#include "proxy/udp_circuit.hpp"

namespace circuit::proxy {

Result<bool> UdpCircuit::send_one() {
    RingReader& ring = memory().reader();
    frame_waits_ = false;
    auto frame = from_guest_.front(ring);
    if (!frame) return error_of(frame);
    if (!*frame) return ring.await(from_guest_.bytes_needed());

    const auto taken = route(**frame);
    if (!taken) return error_of(taken);
    frame_waits_ = !*taken;
    if (!*taken) return false;
    link().count_transfer((*frame)->header.length);
    from_guest_.pop(ring);
    return true;
}

// A guest may answer on another circuit of its port than the one that brought the question.
const UdpFlows::Flow* UdpCircuit::accepted_client(const Endpoint& peer) {
    for (UdpCircuit* circuit : group_->circuits) {
        const UdpFlows::Flow* client = circuit->clients_.find(peer);
        if (client != nullptr && client->is_accepted()) return client;
    }
    return nullptr;
}

Result<bool> UdpCircuit::route(Frame& frame) {
    // This also keeps a frame from overtaking those that release_departures() had to leave.
    if (!can_send_) return false;
    const Endpoint peer = Endpoint::from_abi(frame.header.peer);
    const UdpFlows::Flow* flow = accepted_client(peer);
    if (flow == nullptr) flow = peers_.find(peer);
    if (flow != nullptr && flow->verdict) return carry_out(*flow, frame);

    // The peers that have a verdict must not wait for an operator that is away.
    if (!link().context().has_operator()) {
        ++effects_.dropped;
        return true;
    }
    if (flow == nullptr) {
        // This circuit's own verdict brings its next turn.
        if (peers_.undecided() != 0 &&
            link().account()->udp_peers.undecided() >= limits::open_questions) {
            return false;
        }
        if (was_refused_ && !may_ask_again()) return false;
        asked_again_ = was_refused_;
        if (add_peer(peer) == nullptr) return bounce(frame, ENOBUFS).map([] { return true; });
    }
    return departures_.add(link().account()->buffered_bytes, frame) != nullptr;
}

Result<> UdpCircuit::release_departures() {
    for (auto held = departures_.list.begin(); held != departures_.list.end();) {
        const UdpFlows::Flow* flow = peers_.find(Endpoint::from_abi(held->header.peer));
        if (flow != nullptr && !flow->verdict) {
            ++held;
            continue;
        }
        Frame frame{held->header, {{{held->payload.data(), held->payload.size()}, {}}}};
        const auto done = flow != nullptr ? carry_out(*flow, frame) : true;
        if (!done) return error_of(done);
        if (!*done) break;
        held = departures_.erase(held);
    }
    return {};
}

Result<bool> UdpCircuit::carry_out(const UdpFlows::Flow& flow, Frame& frame) {
    const UdpPath path = path_of(flow);
    UdpPort* port = port_for(path, flow.peer);
    if (flow.verdict == FlowVerdict::drop || port == nullptr) return true;
    if (!flow.is_accepted()) {
        const int error = flow.verdict == FlowVerdict::unreachable ? EHOSTUNREACH : ECONNREFUSED;
        return bounce(frame, error).map([] { return true; });
    }

    if (frame.header.tos == 0) frame.header.tos = options_.tos;
    if (frame.header.ttl == 0) frame.header.ttl = options_.ttl;
    if (!port->socket().set_mark(link().facts().mark)) link().warn_of_mark();
    const auto sent = port->send(frame.header, frame.payload, path.doorway);
    if (sent) {
        if (flow.peer.port == dns_port && link().reports_dns()) {
            std::array<std::uint8_t, dns_query_bytes> copy;
            frame.copy_to(copy);
            const std::size_t length = std::min<std::size_t>(frame.header.length, copy.size());
            dns_.on_query(flow.peer.address, {copy.data(), length});
        }
        return true;
    }
    const int error = sent.error().code;
    if (error == EAGAIN) return can_send_ = false;
    // A full queue on the way out, of which an ordinary socket hears nothing.
    if (error == ENOBUFS) {
        ++effects_.dropped;
        return true;
    }
    return bounce(frame, error).map([] { return true; });
}

}  // namespace circuit::proxy
