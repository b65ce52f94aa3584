// SPDX-License-Identifier: GPL-2.0-or-later
#include "proxy/tcp/tcp_circuit.hpp"

#include "proxy/tcp/lingering_socket.hpp"

namespace circuit::proxy {
namespace {

constexpr std::uint32_t stream_events = EPOLLIN | EPOLLOUT | EPOLLPRI | EPOLLRDHUP | EPOLLET;

}  // namespace

Result<std::unique_ptr<Circuit>> TcpCircuit::open(Origin origin, const TransportSetup& transport,
                                                  std::optional<TcpSocket> client) {
    CircuitLink& link = origin.link;
    Context& context = origin.context;
    const Endpoint to = Endpoint::from_abi(origin.setup.destination);
    const bool connects = !client;
    const bool mptcp = connects && (transport.flags & transport_mptcp) != 0;
    auto socket = client ? std::move(*client) : TcpSocket::open(to.address.is_v4(), mptcp);
    if (!socket) return error_of(socket);
    if (socket->is_mptcp() != mptcp) link.warn("gets plain TCP, since the proxy cannot use MPTCP");
    const std::string_view congestion = text_of(transport.congestion);
    if (!congestion.empty() && !socket->set_congestion(congestion)) {
        link.warn("gets the default congestion control, since the host lacks the policy's");
    }
    socket->set_options(origin.setup.options);

    EventLoop& loop = context.loop();
    auto circuit = std::make_unique<TcpCircuit>(std::move(origin), std::move(*socket));
    circuit->follow_link_facts();
    if (connects) {
        if (const auto begun = circuit->socket_.connect(to); !begun) return error_of(begun);
    }
    // Whether or not the operator wants answers now: later, the boundaries could not be found.
    if (connects && to.port == dns_port) {
        Quota& memory = circuit->resources()->buffered_bytes;
        circuit->dns_ =
            std::make_unique<Dns>(Dns{to.address, {memory, dns_query_bytes}, {memory, UINT16_MAX}});
    }
    auto watch =
        loop.watch(circuit->socket_.fd(), stream_events,
                   [self = circuit.get()](std::uint32_t events) { self->on_events(events); });
    if (!watch) return error_of(watch);
    circuit->watch_ = std::move(*watch);
    return circuit;
}

TcpCircuit::TcpCircuit(Origin origin, TcpSocket socket)
    : Circuit(std::move(origin)),
      socket_(std::move(socket)),
      queues_(std::make_unique<TcpQueues>(socket_.fd(), resources()->send_queues,
                                          resources()->receive_queues)) {}

void TcpCircuit::follow_link_facts() {
    if (!socket_.set_mark(link().facts().mark)) link().warn(mark_warning);
}

void TcpCircuit::set_options(const circuit_options& untrusted_options) {
    socket_.set_options(untrusted_options);
}

void TcpCircuit::send_before_reset() {
    // Only while there are bytes: after them, send_some() might send the end of the stream.
    for (int turn = 0; turn < limits::transfers_per_turn && may_transfer(); ++turn) {
        if (memory().reader().readable().value_or(0) == 0 || !send_some().value_or(false)) break;
    }
}

void TcpCircuit::on_events(std::uint32_t events) {
    constexpr std::uint32_t over = EPOLLERR | EPOLLHUP;
    can_send_ |= (events & (EPOLLOUT | over)) != 0;
    can_receive_ |= (events & (EPOLLIN | EPOLLPRI | EPOLLRDHUP | over)) != 0;
    end_announced_ |= (events & (EPOLLRDHUP | over)) != 0;
    error_announced_ |= (events & EPOLLERR) != 0;
    urgent_announced_ |= (events & EPOLLPRI) != 0;
    wake();
}

Result<Turn> TcpCircuit::serve() {
    const auto turn = advance();
    if (turn && *turn != Turn::finished && !received_all_) {
        queues_->receive.after_turn(is_open() ? memory().writer().total() : 0,
                                    can_receive_ || offload_);
    }
    return turn;
}

Result<Turn> TcpCircuit::advance() {
    if (offload_ && !offload_->job->is_done()) return Turn::idle;
    finish_offload();
    // Once taken, by this or by a send, an error looks to a reader like a clean end. So it is kept.
    if (std::exchange(error_announced_, false) && error_ == 0) error_ = socket_.take_error();
    if (!is_accepted()) return finish_connecting();
    if (!is_open()) return Turn::idle;
    if (is_draining()) return drain();

    const auto turn = transfer();
    if (turn && offload_) start_offload();
    if (!turn) offload_.reset();
    return turn && offload_ ? Turn::idle : turn;
}

Result<Turn> TcpCircuit::transfer() {
    bool sending = true;
    bool receiving = true;
    for (int turn = 0; turn < limits::transfers_per_turn && (sending || receiving); ++turn) {
        if (!may_transfer()) return Turn::idle;
        const auto sent = sending ? send_some(true) : false;
        if (!sent) return error_of(sent);
        const auto received = receiving ? receive_some() : false;
        if (!received) return error_of(received);
        sending = *sent;
        receiving = *received;
    }
    if (offload_) return Turn::again;

    if (error_ == 0) {
        if (sent_all_ && received_all_) return close_in_order();
    } else {
        // The error comes after the bytes before it, unless the guest will never read them
        // because it is stuck writing.
        const bool stuck =
            !received_all_ && memory().reader().await(1) &&
            has_stalled(memory().writer().total(), context().limits().error_delivery_time);
        if (received_all_ || stuck) return failure("the connection failed", error_);
    }
    return sending || receiving ? Turn::again : Turn::idle;
}

Result<Turn> TcpCircuit::finish_connecting() {
    // These two mean that the connection was made, and then reset before we looked.
    if (error_ != 0 && error_ != ECONNRESET && error_ != EPIPE) {
        return failure("cannot connect", error_);
    }
    if (can_send_) accept();
    return Turn::idle;
}

Result<Turn> TcpCircuit::drain() {
    // The socket announces room only once it has plenty, but any at all is progress.
    can_send_ |= patience_ran_out();
    const bool finished = memory().reader().finished();
    Result<bool> more = true;
    for (int turn = 0; turn < limits::transfers_per_turn && more && *more; ++turn) {
        if (!may_transfer()) return Turn::idle;
        more = send_some();
    }
    if (!more) return error_of(more);
    if (error_ != 0) return failure("the connection failed", error_);
    if (sent_all_) return close_in_order();
    if (!finished) return failure("the guest closed an unfinished stream", ECONNRESET);
    if (*more) return Turn::again;
    // As Linux does for a closed socket. The outside may be waiting for us to read.
    if (can_receive_ && socket_.has_input()) return failure("the outside sent more", ECONNRESET);
    if (has_stalled(memory().reader().total(), context().limits().drain_time)) {
        return failure("the outside takes no more", ETIMEDOUT);
    }
    return Turn::idle;
}

Result<bool> TcpCircuit::send_some(bool may_delegate) {
    if (sent_all_ || error_ != 0) return false;
    RingReader& ring = memory().reader();
    const bool finished = ring.finished() && !ring.abandoned();
    const auto readable = ring.readable();
    if (!readable) return error_of(readable);
    if (*readable == 0) {
        if (!finished) return ring.await(1);
        socket_.finish_sending();
        sent_all_ = true;
        return false;
    }
    if (!can_send_) return false;

    std::uint32_t length = std::min(*readable, resources()->bandwidth.slice());
    const auto before_urgent = ring.bytes_before_urgent();
    const bool urgent = before_urgent == 0U;
    if (before_urgent) length = urgent ? 1 : std::min(length, *before_urgent);

    can_send_ = false;
    length = queues_->send.admit(length);
    // Only a send or a poll that finds no room makes the kernel announce room.
    if (length == 0) return watch_.set_events(stream_events).map([] { return false; });

    Segments parts = ring.segments(0, length);
    if (may_delegate && !write_was_split_ && delegates(length)) {
        offload_->send = {parts, length};
        return false;
    }
    const auto sent = socket_.send(parts, urgent);
    note_sent(sent, length);
    if (!sent) return false;

    // The smallest ring cuts one write into small ones, whose last would wait for a delayed ACK.
    const bool split = *readable == ring.size() && ring.size() < CIRCUIT_PAGE_SIZE;
    if (std::exchange(write_was_split_, split) || split) socket_.push();
    return can_send_;
}

// Here and below, the socket may have announced more since a worker's call came short.
void TcpCircuit::note_sent(const Result<std::size_t>& sent, std::uint32_t length) {
    if (!sent) {
        if (sent.error().code != EAGAIN && error_ == 0) error_ = sent.error().code;
        return;
    }
    can_send_ |= *sent == length;
    count_transfer(*sent);
    queues_->send.on_sent(*sent);
    if (dns_) read_queries(*dns_, *sent);
    if (memory().reader().consume(*sent)) ring_guest();
}

Result<bool> TcpCircuit::receive_some() {
    if (received_all_ || !can_receive_) return false;
    RingWriter& ring = memory().writer();
    const auto room = ring.room();
    if (!room) return error_of(room);
    if (*room == 0) return ring.await_half_empty();
    const std::uint32_t most =
        std::min({*room, limits::receive_bytes, resources()->bandwidth.slice()});
    if (dns_) return receive_dns(*dns_, most);

    // A receive stops short of an urgent byte, unless it starts there.
    const bool urgent = urgent_announced_ && socket_.at_urgent_byte();
    const std::uint32_t length = urgent ? 1 : most;
    Segments parts = ring.segments(0, length);
    can_receive_ = false;
    if (!urgent_announced_ && delegates(std::min(length, last_received_))) {
        offload_->receive = {parts, length};
        return false;
    }
    const auto received = socket_.receive(parts);
    note_received(received, length, urgent);
    if (urgent || !received) urgent_announced_ = false;
    return can_receive_;
}

void TcpCircuit::note_received(const Result<std::size_t>& received, std::uint32_t length,
                               bool urgent) {
    if (!received && received.error().code == EAGAIN) return;
    if (!received || *received == 0) return on_receive_end(received ? 0 : received.error().code);

    RingWriter& ring = memory().writer();
    last_received_ = *received;
    count_transfer(*received);
    if (urgent) ring.mark_next_urgent();
    if (ring.publish(*received) || urgent) ring_guest();
    if (*received == length && memory().writer_is_busy()) ask_for_larger_ring();
    // A short count shows that the socket is empty, which spares the call that would say so.
    can_receive_ |= *received == length || end_announced_ || urgent_announced_;
}

// Under a bandwidth limit each transfer must be paid for before the next circuit asks.
bool TcpCircuit::delegates(std::uint32_t length) {
    Context& context = this->context();
    if (length < limits::bulk_bytes || context.workers() == nullptr || dns_ || error_ != 0 ||
        link().facts().bandwidth != 0 ||
        !context.workers()->are_worth_using(id(), context.loop().now())) {
        return false;
    }
    if (!offload_) offload_ = std::make_unique<Offload>();
    return true;
}

void TcpCircuit::start_offload() {
    const auto work = [&socket = socket_, &send = offload_->send, &receive = offload_->receive] {
        if (send) send->result = socket.send(send->parts);
        if (receive) receive->result = socket.receive(receive->parts);
    };
    offload_->job.emplace(*context().workers(), work, [this] { wake(); });
}

void TcpCircuit::finish_offload() {
    if (!offload_) return;
    const std::unique_ptr<Offload> offload = std::move(offload_);
    offload->job.reset();
    if (const auto& send = offload->send) note_sent(send->result, send->length);
    if (const auto& receive = offload->receive)
        note_received(receive->result, receive->length, false);
}

void TcpCircuit::recall_work() {
    if (offload_) wake();
    finish_offload();
}

// The guest can write to the ring, so an answer is read from a copy that never was there.
bool TcpCircuit::receive_dns(Dns& dns, std::uint32_t room) {
    if (!is_noted(dns.ticket)) return false;
    std::array<std::uint8_t, CIRCUIT_PAGE_SIZE> copy;
    std::size_t length = 1;
    if (dns.last_byte) {
        copy[0] = *dns.last_byte;
        dns.last_byte.reset();
    } else {
        iovec part{copy.data(), std::min({copy.size(), dns.responses.wanted(), std::size_t{room}})};
        const auto received = socket_.receive({&part, 1});
        length = received.value_or(0);
        if (length == 0) {
            const int error = received ? 0 : received.error().code;
            if (error != EAGAIN) on_receive_end(error);
            return can_receive_ = false;
        }
        count_transfer(length);
        auto answer = dns.watch.on_response(dns.server, dns.responses.feed({copy.data(), length}));
        if (answer) {
            dns.ticket = report(std::move(*answer));
            dns.last_byte = copy[--length];
        }
    }
    memory().writer().put({copy.data(), length});
    if (memory().writer().publish(length)) ring_guest();
    return true;
}

// A guest that rewrites a query once it is sent only makes the answer go unreported.
void TcpCircuit::read_queries(Dns& dns, std::uint32_t length) {
    std::array<std::uint8_t, dns_query_bytes> copy;
    for (std::uint32_t done = 0; done < length;) {
        const std::size_t part =
            std::min({copy.size(), dns.queries.wanted(), std::size_t{length - done}});
        memory().reader().peek(copy.data(), part, done);
        const auto query = dns.queries.feed({copy.data(), part});
        if (reports_dns()) dns.watch.on_query(dns.server, query);
        done += part;
    }
}

void TcpCircuit::on_receive_end(int error) {
    received_all_ = true;
    if (error_ == 0) error_ = error;
    // EPIPE is a reset that came after the end of the stream.
    if (error_ != 0 && error_ != EPIPE) return;
    memory().writer().flag(CIRCUIT_STREAM_FINISHED);
    ring_guest();
}

Turn TcpCircuit::close_in_order() {
    watch_.reset();
    // Unread input makes the close a reset, which frees the queue.
    if (queues_->send.excess() != 0 && !socket_.has_input()) {
        linger({}, {});
    } else {
        socket_.close_in_order();
    }
    return Turn::finished;
}

void TcpCircuit::linger(std::vector<std::uint8_t> rest, Lease bytes) {
    watch_.reset();
    context().adopt(std::make_unique<LingeringSocket>(
        context(), LingeringSocket::Charges{resources(), take_lease(), std::move(bytes)},
        std::move(socket_), std::move(queues_), std::move(rest)));
}

void TcpCircuit::salvage() {
    finish_offload();
    if (!is_open() || error_ != 0) return;
    RingReader& ring = memory().reader();
    if (!sent_all_ && (!ring.finished() || ring.abandoned())) return;
    const auto readable = sent_all_ ? 0 : ring.readable();
    if (!readable) return;
    auto lease = resources()->buffered_bytes.take(*readable);
    if (!lease) return link().warn("reached the limit on buffered bytes");

    count_transfer(*readable);
    std::vector<std::uint8_t> rest(*readable);
    ring.peek(rest.data(), rest.size());
    linger(std::move(rest), std::move(*lease));
}

}  // namespace circuit::proxy
