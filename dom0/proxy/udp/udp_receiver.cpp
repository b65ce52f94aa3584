// SPDX-License-Identifier: GPL-2.0-or-later
#include "proxy/udp/udp_receiver.hpp"

#include <algorithm>

namespace circuit::proxy {
namespace {

// As much of a datagram as an ICMP error would quote.
constexpr std::size_t quoted_bytes = 512;

// A datagram's length is unknown until it has been received, so it cannot go straight to a ring.
// The proxy has one thread, and no frame stays here beyond a call.
std::array<std::uint8_t, CIRCUIT_FRAME_SIZE(CIRCUIT_DATAGRAM_MAX)> scratch;

std::span<std::uint8_t> scratch_payload() {
    return std::span(scratch).subspan(sizeof(circuit_datagram), CIRCUIT_DATAGRAM_MAX);
}

Frame scratch_frame(const circuit_datagram& header) {
    return {header, {{{scratch_payload().data(), header.length}, {}}}};
}

}  // namespace

Result<bool> UdpReceiver::receive_one() {
    RingWriter& ring = circuit_.memory().writer();
    if (const auto flushed = to_guest_.flush(ring); !flushed) return error_of(flushed);
    // First, so that nothing overtakes them.
    if (const auto released = release_arrivals(); !released) return error_of(released);
    if (to_guest_.is_blocked()) {
        // Meanwhile the socket's buffer takes the burst, and drops what it cannot hold.
        fell_behind_ = true;
        if (ring.size() <= CIRCUIT_PAGE_SIZE || circuit_.memory().writer_is_busy())
            circuit_.ask_for_larger_ring();
        return ring.await_half_empty();
    }
    if (circuit_.unnoted() >= limits::open_questions) return false;
    UdpPort* port = routes_.next_with_input();
    if (port == nullptr) {
        count_overflows();
        return false;
    }
    const auto received = port->receive(scratch_payload());
    if (!received) return true;

    Result<> done;
    if (UdpRoutes* asker =
            routes_.asker_of(Endpoint::from_abi(received->header.peer), port->id())) {
        done = on_reply(*asker, received->header);
    } else if (port->id() != 0) {
        done = on_client({port->id(), received->local}, received->header);
    }
    return done.map([] { return true; });
}

Result<> UdpReceiver::bounce(const Frame& frame, int error) {
    if (circuit_.is_draining()) return {};
    circuit_datagram header{};
    header.length = std::min<std::size_t>(frame.header.length, quoted_bytes);
    header.kind = CIRCUIT_DATAGRAM_ERROR;
    header.error = error;
    header.peer = frame.header.peer;
    frame.copy_to(scratch_payload().first(header.length));
    return deliver(header);
}

void UdpReceiver::count_overflows() {
    if (!std::exchange(fell_behind_, false)) return;
    effects_.dropped += routes_.take_overflows();
}

Result<> UdpReceiver::on_reply(UdpRoutes& asker, const circuit_datagram& header) {
    const Endpoint peer = Endpoint::from_abi(header.peer);
    if (peer.port != dns_port || header.kind != CIRCUIT_DATAGRAM_DATA) return deliver(header);
    auto answer = asker.dns().on_response(peer.address, scratch_payload().first(header.length));
    if (!answer) return deliver(header);
    if (Held* held = arrivals_.add(circuit_.resources()->buffered_bytes, scratch_frame(header))) {
        held->dns_ticket = circuit_.report(std::move(*answer));
    } else {
        ++effects_.dropped;
    }
    return {};
}

Result<> UdpReceiver::on_client(const UdpPath& path, const circuit_datagram& header) {
    const Endpoint peer = Endpoint::from_abi(header.peer);
    if (header.kind == CIRCUIT_DATAGRAM_ERROR) {
        return routes_.accepted_client(peer) != nullptr ? deliver(header) : Result<>();
    }
    const UdpFlows::Flow* client = routes_.clients().find(peer);
    // A verdict is for one address and port of the host, and the guest's answers can take only
    // one path. So a client that turns to another counts as new.
    if (client != nullptr && client->path != path && !client->queried) {
        routes_.clients().remove(peer);
        client = nullptr;
    }
    if (client == nullptr && circuit_.context().has_operator())
        client = routes_.add_client(peer, path);

    if (client != nullptr && client->path == path) {
        if (client->verdict) return client->is_accepted() ? deliver(header) : Result<>();
        if (arrivals_.add(circuit_.resources()->buffered_bytes, scratch_frame(header)) != nullptr)
            return {};
    }
    ++effects_.dropped;
    return {};
}

Result<> UdpReceiver::deliver(const circuit_datagram& header) {
    const auto frame = std::span(scratch).first(CIRCUIT_FRAME_SIZE(header.length));
    std::memcpy(frame.data(), &header, sizeof(header));
    // The padding would otherwise show a byte of another VM's datagram.
    const auto padding = frame.subspan(sizeof(header) + header.length);
    std::fill(padding.begin(), padding.end(), 0);
    circuit_.count_transfer(header.length);
    return to_guest_.write(circuit_.memory().writer(), frame);
}

Result<> UdpReceiver::release_arrivals() {
    if (!arrivals_due_) return {};
    for (auto held = arrivals_.list.begin(); held != arrivals_.list.end();) {
        if (to_guest_.is_blocked()) return {};
        bool waits = !circuit_.is_noted(held->dns_ticket);
        bool allowed = true;
        if (held->dns_ticket == 0) {
            const UdpFlows::Flow* client =
                routes_.clients().find(Endpoint::from_abi(held->header.peer));
            waits = client != nullptr && !client->verdict;
            allowed = client != nullptr && client->is_accepted();
        }
        if (waits) {
            ++held;
            continue;
        }
        if (allowed) {
            std::copy(held->payload.begin(), held->payload.end(), scratch_payload().begin());
            if (auto delivered = deliver(held->header); !delivered) return delivered;
        }
        held = arrivals_.erase(held);
    }
    arrivals_due_ = false;
    return {};
}

}  // namespace circuit::proxy
