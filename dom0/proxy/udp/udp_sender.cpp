// SPDX-License-Identifier: GPL-2.0-or-later
#include "proxy/udp/udp_sender.hpp"

#include <algorithm>

namespace circuit::proxy {

Result<> UdpSender::begin_turn() {
    can_send_ = true;
    for (auto held = departures_.list.begin(); held != departures_.list.end();) {
        const UdpFlows::Flow* flow = routes_.peers().find(Endpoint::from_abi(held->header.peer));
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

Result<bool> UdpSender::send_one() {
    RingReader& ring = circuit_.memory().reader();
    frame_waits_ = false;
    auto frame = from_guest_.front(ring);
    if (!frame) return error_of(frame);
    if (!*frame) return ring.await(from_guest_.bytes_needed());

    const auto taken = route(**frame);
    if (!taken) return error_of(taken);
    frame_waits_ = !*taken;
    if (!*taken) return false;
    circuit_.count_transfer((*frame)->header.length);
    from_guest_.pop(ring);
    return true;
}

Result<bool> UdpSender::route(Frame& frame) {
    // This also keeps a frame from overtaking those that release_departures() had to leave.
    if (!can_send_) return false;
    const Endpoint peer = Endpoint::from_abi(frame.header.peer);
    const UdpFlows::Flow* flow = routes_.accepted_client(peer);
    if (flow == nullptr) flow = routes_.peers().find(peer);
    if (flow != nullptr && flow->verdict) return carry_out(*flow, frame);

    // The peers that have a verdict must not wait for an operator that is away.
    if (!circuit_.context().has_operator()) {
        ++effects_.dropped;
        return true;
    }
    if (flow == nullptr) {
        // This circuit's own verdict brings its next turn.
        if (routes_.peers().undecided() != 0 &&
            circuit_.resources()->udp_peers.undecided() >= limits::open_questions) {
            return false;
        }
        if (routes_.was_refused() && !circuit_.may_ask_again()) return false;
        asked_again_ = routes_.was_refused();
        if (routes_.add_peer(peer) == nullptr)
            return receiver_.bounce(frame, ENOBUFS).map([] { return true; });
    }
    return departures_.add(circuit_.resources()->buffered_bytes, frame) != nullptr;
}

Result<bool> UdpSender::carry_out(const UdpFlows::Flow& flow, Frame& frame) {
    const UdpPath path = routes_.path_of(flow);
    UdpPort* port = routes_.port_for(path, flow.peer);
    if (flow.verdict == FlowVerdict::drop || port == nullptr) return true;
    if (!flow.is_accepted()) {
        const int error = flow.verdict == FlowVerdict::unreachable ? EHOSTUNREACH : ECONNREFUSED;
        return receiver_.bounce(frame, error).map([] { return true; });
    }

    if (frame.header.tos == 0) frame.header.tos = options_.tos;
    if (frame.header.ttl == 0) frame.header.ttl = options_.ttl;
    if (!port->socket().set_mark(circuit_.link().facts().mark)) circuit_.link().warn(mark_warning);
    const auto sent = port->send(frame.header, frame.payload, path.local);
    if (sent) {
        if (flow.peer.port == dns_port && circuit_.reports_dns()) {
            std::array<std::uint8_t, dns_query_bytes> copy;
            frame.copy_to(copy);
            const std::size_t length = std::min<std::size_t>(frame.header.length, copy.size());
            routes_.dns().on_query(flow.peer.address, {copy.data(), length});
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
    return receiver_.bounce(frame, error).map([] { return true; });
}

}  // namespace circuit::proxy
