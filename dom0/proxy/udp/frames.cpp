// SPDX-License-Identifier: GPL-2.0-or-later
#include "proxy/udp/frames.hpp"

#include <algorithm>

namespace circuit::proxy {

void Frame::copy_to(std::span<std::uint8_t> into) const {
    for (const iovec& part : payload) {
        const std::size_t length = std::min(part.iov_len, into.size());
        std::copy_n(static_cast<const std::uint8_t*>(part.iov_base), length, into.begin());
        into = into.subspan(length);
    }
}

Result<std::optional<Frame>> FrameReader::front(RingReader& ring) {
    auto readable = ring.readable();
    if (!readable) return error_of(readable);

    if (!header_) {
        circuit_datagram untrusted_header{};
        if (*readable < sizeof(untrusted_header)) return std::nullopt;
        ring.peek(&untrusted_header, sizeof(untrusted_header));
        if (untrusted_header.length > CIRCUIT_DATAGRAM_MAX ||
            untrusted_header.kind != CIRCUIT_DATAGRAM_DATA) {
            return violation("a datagram has an impossible header");
        }
        header_ = untrusted_header;
        left_ = CIRCUIT_FRAME_SIZE(header_->length);
        mode_ = Mode::in_place;
        consume(ring, sizeof(untrusted_header));
        *readable -= sizeof(untrusted_header);
    }

    if (mode_ == Mode::in_place) {
        if (*readable >= left_) return Frame{*header_, ring.segments(0, header_->length)};
        auto lease = memory_.take(left_);
        mode_ = lease ? Mode::copying : Mode::skipping;
        if (lease) {
            lease_ = std::move(*lease);
            copy_.resize(left_);
        }
    }
    const std::uint32_t part = std::min(*readable, left_);
    if (mode_ == Mode::copying) ring.peek(copy_.data() + copy_.size() - left_, part);
    consume(ring, part);
    if (left_ != 0) return std::nullopt;
    if (mode_ == Mode::copying) return Frame{*header_, {{{copy_.data(), header_->length}, {}}}};
    ++effects_.dropped;
    pop(ring);
    return std::nullopt;
}

void FrameReader::pop(RingReader& ring) {
    consume(ring, left_);
    header_.reset();
    copy_ = std::vector<std::uint8_t>();
    lease_ = {};
}

void FrameReader::consume(RingReader& ring, std::uint32_t length) {
    left_ -= length;
    effects_.ring_bell |= ring.consume(length);
}

Result<> FrameWriter::write(RingWriter& ring, Bytes frame) {
    const auto room = ring.room();
    if (!room) return error_of(room);
    if (!is_blocked() && frame.size() <= *room) {
        publish(ring, frame, *room);
        return {};
    }
    auto lease = is_blocked() ? std::nullopt : memory_.take(frame.size() - *room);
    if (!lease) {
        ++effects_.dropped;
        return {};
    }
    const Bytes rest = frame.subspan(publish(ring, frame, *room));
    lease_ = std::move(*lease);
    copy_.assign(rest.begin(), rest.end());
    rest_ = copy_;
    return {};
}

Result<> FrameWriter::flush(RingWriter& ring) {
    if (!is_blocked()) return {};
    const auto room = ring.room();
    if (!room) return error_of(room);
    rest_ = rest_.subspan(publish(ring, rest_, *room));
    if (is_blocked()) return {};
    copy_ = std::vector<std::uint8_t>();
    lease_ = {};
    return {};
}

std::size_t FrameWriter::publish(RingWriter& ring, Bytes bytes, std::uint32_t room) {
    const std::size_t length = std::min<std::size_t>(bytes.size(), room);
    ring.put(bytes.first(length));
    effects_.ring_bell |= ring.publish(length);
    return length;
}

}  // namespace circuit::proxy
