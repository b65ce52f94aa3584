// SPDX-License-Identifier: GPL-2.0-or-later
#include "proxy/circuit/circuit.hpp"

namespace circuit::proxy {
namespace {

template <typename Body>
std::vector<std::uint8_t> copy_of(const Body& body) {
    return {bytes_of(body).begin(), bytes_of(body).end()};
}

}  // namespace

circuit_msg_answer make_refusal(CircuitId id, std::uint64_t cookie, int error) {
    auto answer = make_message<circuit_msg_answer>(CIRCUIT_MSG_REFUSE);
    answer.id = id;
    answer.cookie = cookie;
    answer.error = error;
    return answer;
}

Circuit::Circuit(Origin origin)
    : link_(origin.link),
      context_(origin.context),
      resources_(std::move(origin.resources)),
      link_id_(origin.setup.link),
      id_(origin.setup.id),
      cookie_(origin.setup.cookie),
      our_bell_(origin.bell),
      lease_(std::move(origin.lease)),
      client_(std::move(origin.client)),
      accepted_(client_.has_value()),
      patience_timer_(context_.loop(), [this] {
          patience_ran_out_ = true;
          wake();
      }) {}

void Circuit::accept() {
    accepted_ = true;
    auto answer = make_message<circuit_msg_answer>(CIRCUIT_MSG_ACCEPT);
    answer.id = id_;
    answer.cookie = cookie_;
    answer.bell = our_bell_;
    link_.send(bytes_of(answer));
}

Result<Turn> Circuit::take_turn() {
    if (const auto options = std::exchange(untrusted_options_, std::nullopt)) set_options(*options);
    return serve();
}

Result<Turn> Circuit::handle(const Message& message) {
    if (draining_) return violation("a message came after CLOSE");
    recall_work();
    switch (message.type()) {
        case CIRCUIT_MSG_OPEN:
            return on_open(message.as<circuit_msg_open>());
        case CIRCUIT_MSG_CLOSE:
            return on_close(message.as<circuit_msg_status>());
        case CIRCUIT_MSG_OPTIONS:
            untrusted_options_ = message.as<circuit_msg_options>().options;
            return Turn::again;
        case CIRCUIT_MSG_RING_OFFER:
        case CIRCUIT_MSG_RING_COMMIT:
            return on_ring_message(message);
        default:
            return violation("a message is not one for a circuit's mapper");
    }
}

Result<Turn> Circuit::on_open(const circuit_msg_open& open) {
    if (!accepted_ || is_open()) return violation("OPEN came out of turn");
    auto memory = CircuitMemory::map(link_.domain(), resources_->ring_pages, open);
    if (!memory) return error_of(memory);
    memory_.emplace(std::move(*memory));
    guest_bell_ = open.bell;
    return Turn::again;
}

Result<Turn> Circuit::on_close(const circuit_msg_status& untrusted_close) {
    if (!is_open()) {
        owes_farewell_ = false;
        return failure("the guest gave up", ECONNABORTED);
    }
    if (untrusted_close.error == 0) {
        draining_ = true;
        return Turn::again;
    }
    send_before_reset();
    return failure("the guest reset the circuit", ECONNRESET);
}

Result<Turn> Circuit::on_ring_message(const Message& message) {
    if (!is_open()) return violation("a ring was offered before OPEN");
    const auto request = message.as<circuit_msg_ring>();
    const auto writer = static_cast<circuit_side>(request.writer);
    auto answer = make_message<circuit_msg_ring>(CIRCUIT_MSG_RING_RELEASED);
    answer.id = id_;
    answer.pages = request.pages;
    answer.writer = request.writer;

    if (message.type() == CIRCUIT_MSG_RING_OFFER) {
        resources_->credit.count_signals(request.pages / limits::ring_pages_per_signal);
        std::array<std::uint32_t, CIRCUIT_RING_MAX_PAGES> untrusted_refs;
        std::memcpy(untrusted_refs.data(), message.bytes().data() + sizeof(request),
                    request.pages * sizeof(std::uint32_t));
        if (writer == CIRCUIT_OWNER) answer.flags = request.flags & CIRCUIT_RING_RECALL;
        const auto mapped = memory_->on_offer(writer, answer.flags != 0,
                                              std::span(untrusted_refs).first(request.pages));
        if (!mapped) return error_of(mapped);
        if (!*mapped && request.pages != 0) link_.warn("was refused a larger ring");
        answer.header.type = CIRCUIT_MSG_RING_MAPPED;
        answer.declined = *mapped ? 0 : 1;
    } else if (const auto done = memory_->on_commit(writer, request.declined != 0); !done) {
        return error_of(done);
    }
    link_.send(bytes_of(answer));
    return Turn::again;
}

std::vector<std::uint8_t> Circuit::farewell(int error) {
    if (!owes_farewell_) return {};
    if (!accepted_) return copy_of(make_refusal(id_, cookie_, error));
    if (is_open() && error != 0) memory_->writer().flag(CIRCUIT_STREAM_RESET);
    return copy_of(make_status(CIRCUIT_MSG_CLOSE, id_, error));
}

circuit_msg_usage Circuit::usage() {
    auto usage = make_message<circuit_msg_usage>(CIRCUIT_MSG_USAGE);
    usage.id = id_;
    if (!is_open()) return usage;
    usage.sent = memory_->writer().total();
    usage.received = memory_->reader().total();
    usage.send_ring = memory_->writer().size();
    usage.receive_ring = memory_->reader().size();
    return usage;
}

void Circuit::wake() { link_.wake(our_bell_); }

void Circuit::count_transfer(std::size_t bytes) {
    resources_->bandwidth.spend(bytes);
    resources_->credit.count_transfer(bytes);
    context_.demand().note(resources_->domid, context_.loop().now());
}

void Circuit::ring_guest() { link_.ring(guest_bell_); }

bool Circuit::may_transfer() { return link_.may_transfer(our_bell_); }

bool Circuit::may_ask_again() { return link_.may_ask_again(our_bell_); }

std::uint64_t Circuit::report(DnsAnswer answer) {
    answer.id = id_;
    answer.link = link_id_;
    context_.tell(answer.encode());
    return ++answers_reported_;
}

void Circuit::on_dns_noted() {
    ++answers_noted_;
    wake();
}

void Circuit::ask_for_larger_ring() {
    const auto pages = memory_->want_larger_ring(context_.loop().now());
    if (!pages) return;
    auto want = make_message<circuit_msg_ring>(CIRCUIT_MSG_RING_WANT);
    want.id = id_;
    want.pages = *pages;
    want.writer = CIRCUIT_MAPPER;
    link_.send(bytes_of(want));
}

// The verdict comes after a turn of its own, so time that the proxy spent stopped harms nobody.
bool Circuit::has_stalled(std::uint64_t progress, Duration patience) {
    if (progress_ && !std::exchange(patience_ran_out_, false)) return false;
    if (progress_ == progress) return true;
    progress_ = progress;
    patience_timer_.start(patience);
    return false;
}

}  // namespace circuit::proxy
