// SPDX-License-Identifier: GPL-2.0-or-later
#include "proxy/link/link_pages.hpp"

#include "proxy/base/limits.hpp"

namespace circuit::proxy {
namespace {

std::uint8_t* page(const Mapping& pages, std::size_t index) {
    return pages.get() + index * CIRCUIT_PAGE_SIZE;
}

circuit_link_control& link_control(const Mapping& pages) {
    return *reinterpret_cast<circuit_link_control*>(page(pages, 0));
}

circuit_bells bells_heard_by(const Mapping& pages, circuit_side side) {
    return {&link_control(pages).to[side],
            reinterpret_cast<circuit_link_bells*>(page(pages, 1))->to[side]};
}

circuit_buffer messages_from(const Mapping& pages, circuit_side side) {
    return flat_buffer(page(pages, CIRCUIT_LINK_RING_PAGE(side)), CIRCUIT_LINK_RING_SIZE);
}

}  // namespace

Result<LinkPages> LinkPages::map(Domain& domain, const circuit_msg_link& attach) {
    auto pages = domain.map(attach.refs);
    if (!pages) return error_of(pages);
    if (circuit_load(&link_control(*pages).nonce) != attach.nonce) {
        return violation("a link has the wrong nonce");
    }
    return LinkPages(domain, std::move(*pages));
}

LinkPages::LinkPages(Domain& domain, Mapping pages)
    : domain_(&domain),
      pages_(std::move(pages)),
      ours_(bells_heard_by(pages_, CIRCUIT_MAPPER)),
      theirs_(bells_heard_by(pages_, CIRCUIT_OWNER)),
      reader_(&link_control(pages_).from[CIRCUIT_OWNER], messages_from(pages_, CIRCUIT_OWNER)),
      writer_(&link_control(pages_).from[CIRCUIT_MAPPER], messages_from(pages_, CIRCUIT_MAPPER)) {}

void LinkPages::ring(std::uint32_t bell) {
    assert(bell < CIRCUIT_BELLS);
    if (circuit_bells_ring(&theirs_, bell)) domain_->notify();
}

void LinkPages::collect(std::function<void(std::uint32_t)> heard) {
    const auto call = [](void* context, std::uint32_t bell) {
        (*static_cast<decltype(heard)*>(context))(bell);
    };
    circuit_bells_collect(&ours_, call, &heard);
}

Result<std::optional<Message>> LinkPages::receive(MessageBuffer& buffer) {
    const auto readable = reader_.readable();
    if (!readable) return error_of(readable);
    if (*readable == 0) return std::nullopt;

    circuit_header untrusted_header{};
    reader_.peek(&untrusted_header, sizeof(untrusted_header));
    if (const auto valid = check_header(untrusted_header, Dialect::guest); !valid) {
        return error_of(valid);
    }
    const std::uint32_t length = untrusted_header.length;
    if (length > *readable) return violation("a message was not published whole");

    // This copies the header a second time, so the copy is checked in full and against `length`.
    reader_.peek(buffer.data(), length);
    if (reader_.consume(length)) ring(CIRCUIT_BELL_MESSAGES);
    const auto message = Message::check(Bytes(buffer).first(length), Dialect::guest);
    if (!message) return error_of(message);
    return *message;
}

Result<> LinkPages::flush() {
    static_assert(CIRCUIT_MESSAGE_MAX <= CIRCUIT_LINK_RING_SIZE / 2);
    bool published = false;
    for (bool awaited = false; !outbox_.empty();) {
        circuit_header header{};
        std::memcpy(&header, outbox_.front().data(), sizeof(header));
        const auto room = writer_.room();
        if (!room) return error_of(room);
        if (*room < header.length) {
            if (awaited) return violation("a ring's read position went back");
            if (!writer_.await_half_empty()) break;
            awaited = true;
            continue;
        }
        writer_.put(outbox_.front().first(header.length));
        // The bell is rung below, asked for or not.
        static_cast<void>(writer_.publish(header.length));
        outbox_.pop(header.length);
        published = true;
        awaited = false;
    }
    if (published) ring(CIRCUIT_BELL_MESSAGES);
    if (outbox_.size() > limits::link_backlog) return violation("the link is not being read");
    return {};
}

}  // namespace circuit::proxy
