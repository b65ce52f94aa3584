// SPDX-License-Identifier: GPL-2.0-or-later
#include "proxy/udp_circuit.hpp"

#include <algorithm>

#include "proxy/guest_link.hpp"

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

void gather(const Segments& parts, std::span<std::uint8_t> into) {
    for (const iovec& part : parts) {
        const std::size_t length = std::min(part.iov_len, into.size());
        std::copy_n(static_cast<const std::uint8_t*>(part.iov_base), length, into.begin());
        into = into.subspan(length);
    }
}

}  // namespace

Result<std::unique_ptr<Circuit>> UdpCircuit::open(Origin origin) {
    GuestLink& link = origin.link;
    auto port = link.account()->udp_circuits.take(1);
    if (!port) return failure("reached the limit on UDP circuits", ENOBUFS);
    auto socket = UdpSocket::open();
    if (!socket) return error_of(socket);

    const circuit_msg_setup setup = origin.setup;
    auto circuit =
        std::make_unique<UdpCircuit>(std::move(origin), std::move(*port), std::move(*socket));
    auto watch = link.context().loop().watch(
        circuit->socket_.fd(), circuit->events_,
        [self = circuit.get()](std::uint32_t events) { self->on_events(events); });
    if (!watch) return error_of(watch);
    circuit->watch_ = std::move(*watch);
    circuit->set_options(setup.options);
    circuit->accept();
    // The answer is then here by the time that the first datagram is.
    const Endpoint first = Endpoint::from_abi(setup.destination);
    if (circuit->flows_.add(first) != nullptr) circuit->query(first);
    return circuit;
}

UdpCircuit::UdpCircuit(Origin origin, Lease port, UdpSocket socket)
    : Circuit(std::move(origin)),
      port_(std::move(port)),
      socket_(std::move(socket)),
      flows_(link().account()->udp_peers),
      from_guest_(link().account()->buffered_bytes, effects_),
      to_guest_(link().account()->buffered_bytes, effects_) {}

void UdpCircuit::set_options(const circuit_options& untrusted_options) {
    options_ = untrusted_options;
}

void UdpCircuit::on_events(std::uint32_t events) {
    can_send_ |= (events & EPOLLOUT) != 0;
    can_receive_ |= (events & EPOLLIN) != 0;
    has_errors_ |= (events & EPOLLERR) != 0;
    wake();
}

void UdpCircuit::query(const Endpoint& peer) {
    auto query = make_message<FlowMessage>(msg_flow_query);
    query.id = id();
    query.link = link().id();
    query.peer = peer.to_abi();
    link().context().tell(bytes_of(query));
}

void UdpCircuit::on_verdict(const FlowMessage& answer) {
    flows_.set_verdict(Endpoint::from_abi(answer.peer), answer.verdict);
    wake();
}

void UdpCircuit::expire_verdicts() {
    for (const Endpoint& peer : flows_.expire()) query(peer);
}

Result<Turn> UdpCircuit::serve() {
    if (!is_open()) return Turn::idle;
    if (const auto released = release_held(); !released) return error_of(released);

    bool sending = true;
    bool receiving = !is_draining();
    for (int turn = 0; turn < limits::datagrams_per_turn && (sending || receiving); ++turn) {
        const auto sent = sending ? send_one() : false;
        if (!sent) return error_of(sent);
        const auto received = receiving ? receive_one() : false;
        if (!received) return error_of(received);
        sending = *sent;
        receiving = *received;
        if (std::exchange(effects_.ring_bell, false)) ring_guest();
    }
    // A frame that bounced late in the turn may have filled the ring.
    receiving |= !is_draining() && to_guest_.is_blocked() && memory().writer().await_half_empty();
    if (is_draining()) count_overflows();
    link().count_dropped(std::exchange(effects_.dropped, 0));

    // Room is asked for only when needed: otherwise each datagram sent would announce it.
    const std::uint32_t events = EPOLLIN | EPOLLET | (can_send_ ? 0U : EPOLLOUT);
    if (std::exchange(events_, events) != events) {
        if (const auto changed = watch_.set_events(events); !changed) return error_of(changed);
    }

    if (sending || receiving) return Turn::again;
    if (!is_draining()) return Turn::idle;
    if (!frame_waits_ && held_.empty()) return Turn::finished;
    if (has_stalled(memory().reader().total(), link().context().limits().drain_time)) {
        return failure("the last datagrams cannot be sent", ETIMEDOUT);
    }
    return Turn::idle;
}

void UdpCircuit::salvage() {
    // What cannot be sent at once is lost, as datagrams may be.
    static_cast<void>(serve());
}

Result<bool> UdpCircuit::send_one() {
    RingReader& ring = memory().reader();
    frame_waits_ = false;
    auto frame = from_guest_.front(ring);
    if (!frame) return error_of(frame);
    if (!*frame) return ring.await(from_guest_.bytes_needed());

    const auto taken = route(**frame);
    if (!taken) return error_of(taken);
    frame_waits_ = !*taken;
    if (*taken) from_guest_.pop(ring);
    return *taken;
}

Result<bool> UdpCircuit::route(Frame& frame) {
    // This also keeps a frame from overtaking those that release_held() had to leave.
    if (!can_send_) return false;
    const Endpoint peer = Endpoint::from_abi(frame.header.peer);
    const UdpFlows::Flow* flow = flows_.find(peer);
    if (flow != nullptr && flow->verdict) return carry_out(*flow->verdict, frame);

    // The peers that have a verdict must not wait for an operator that is away.
    if (!link().context().has_operator()) {
        ++effects_.dropped;
        return true;
    }
    if (flow == nullptr) {
        if (flows_.undecided() >= limits::udp_queries_per_circuit) return false;
        if (flows_.add(peer) == nullptr) {
            link().warn("reached the limit on UDP peers");
            return bounce(frame, ENOBUFS).map([] { return true; });
        }
        query(peer);
    }
    return hold(frame);
}

bool UdpCircuit::hold(const Frame& frame) {
    const std::size_t cost = sizeof(Held) + frame.header.length;
    if (held_bytes_ + cost > limits::udp_held_bytes_per_circuit) return false;
    auto lease = link().account()->buffered_bytes.take(cost);
    if (!lease) return false;
    held_bytes_ += cost;
    held_.push_back(
        {frame.header, std::vector<std::uint8_t>(frame.header.length), std::move(*lease)});
    gather(frame.payload, held_.back().payload);
    return true;
}

Result<> UdpCircuit::release_held() {
    for (auto held = held_.begin(); held != held_.end() && can_send_;) {
        const UdpFlows::Flow* flow = flows_.find(Endpoint::from_abi(held->header.peer));
        if (flow != nullptr && !flow->verdict) {
            ++held;
            continue;
        }
        Frame frame{held->header, {{{held->payload.data(), held->payload.size()}, {}}}};
        const auto done = carry_out(flow != nullptr ? *flow->verdict : FlowVerdict::drop, frame);
        if (!done) return error_of(done);
        if (!*done) break;
        held_bytes_ -= sizeof(Held) + held->payload.size();
        held = held_.erase(held);
    }
    return {};
}

Result<bool> UdpCircuit::carry_out(FlowVerdict verdict, Frame& frame) {
    if (verdict == FlowVerdict::drop) return true;
    int error = ECONNREFUSED;
    if (verdict == FlowVerdict::accept) {
        if (frame.header.tos == 0) frame.header.tos = options_.tos;
        if (frame.header.ttl == 0) frame.header.ttl = options_.ttl;
        const auto sent = socket_.send(frame.header, frame.payload);
        if (sent) return true;
        error = sent.error().code;
    }
    if (error == EAGAIN) return can_send_ = false;
    // A full queue on the way out, of which an ordinary socket hears nothing.
    if (error == ENOBUFS) {
        ++effects_.dropped;
        return true;
    }
    return bounce(frame, error).map([] { return true; });
}

Result<> UdpCircuit::bounce(const Frame& frame, int error) {
    if (is_draining()) return {};
    circuit_datagram header{};
    header.length = std::min<std::size_t>(frame.header.length, quoted_bytes);
    header.kind = CIRCUIT_DATAGRAM_ERROR;
    header.error = error;
    header.peer = frame.header.peer;
    gather(frame.payload, scratch_payload().first(header.length));
    return deliver(header);
}

Result<bool> UdpCircuit::receive_one() {
    RingWriter& ring = memory().writer();
    if (const auto flushed = to_guest_.flush(ring); !flushed) return error_of(flushed);
    if (to_guest_.is_blocked()) {
        // Meanwhile the socket's buffer takes the burst, and drops what it cannot hold.
        fell_behind_ = true;
        if (ring.size() <= CIRCUIT_PAGE_SIZE || memory().writer_is_busy()) ask_for_larger_ring();
        return ring.await_half_empty();
    }
    if (!has_errors_ && !can_receive_) return false;

    const bool from_errors = has_errors_;
    const auto header =
        from_errors ? socket_.receive_error(scratch_payload()) : socket_.receive(scratch_payload());
    if (!header) {
        if (from_errors) {
            has_errors_ = false;
        } else if (header.error().code == EAGAIN) {
            can_receive_ = false;
            count_overflows();
        } else {
            has_errors_ = true;  // That was the head of the error queue.
        }
        return true;
    }
    const UdpFlows::Flow* flow = flows_.find(Endpoint::from_abi(header->peer));
    const bool allowed = flow != nullptr && flow->verdict == FlowVerdict::accept;
    if (!allowed || (from_errors && header->error == 0)) return true;
    return deliver(*header).map([] { return true; });
}

Result<> UdpCircuit::deliver(const circuit_datagram& header) {
    const auto frame = std::span(scratch).first(CIRCUIT_FRAME_SIZE(header.length));
    std::memcpy(frame.data(), &header, sizeof(header));
    // The padding would otherwise show a byte of another VM's datagram.
    const auto padding = frame.subspan(sizeof(header) + header.length);
    std::fill(padding.begin(), padding.end(), 0);
    return to_guest_.write(memory().writer(), frame);
}

void UdpCircuit::count_overflows() {
    if (!std::exchange(fell_behind_, false)) return;
    const std::uint32_t overflows = socket_.overflows();
    effects_.dropped += overflows - std::exchange(overflows_counted_, overflows);
}

}  // namespace circuit::proxy
