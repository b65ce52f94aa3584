// SPDX-License-Identifier: GPL-2.0-or-later
// The two ends of a byte ring. Nothing else in the proxy reads or writes a position.
#pragma once

#include <sys/uio.h>

#include <array>
#include <optional>

#include "circuit/ring.h"
#include "common/message.hpp"

namespace circuit::proxy {

// A run of stream bytes, in two parts where it wraps. Only the kernel's copy should touch them.
using Segments = std::array<iovec, 2>;

[[nodiscard]] inline circuit_buffer flat_buffer(std::uint8_t* start, std::size_t size) {
    return {start, nullptr, static_cast<std::uint32_t>(size)};
}

class RingEnd {
  public:
    [[nodiscard]] std::uint32_t size() const { return ring_.buffer.size; }
    // Bytes that this end has written or consumed.
    [[nodiscard]] std::uint64_t total() const { return total_; }

    [[nodiscard]] Segments segments(std::uint32_t offset, std::uint32_t length) const {
        assert(offset + length <= size());
        std::uint32_t first = length;
        std::uint8_t* start = circuit_buffer_at(&ring_.buffer, ring_.position + offset, &first);
        return {{{start, first}, {ring_.buffer.flat, length - first}}};
    }

  protected:
    RingEnd(circuit_direction* shared, const circuit_buffer& buffer)
        : ring_{shared, buffer, {}, 0, 0} {}

    circuit_ring ring_;
    std::uint64_t total_ = 0;
};

class RingReader : public RingEnd {
  public:
    RingReader(circuit_direction* shared, const circuit_buffer& buffer) : RingEnd(shared, buffer) {}

    // May follow the writer to another ring, which makes earlier segments void.
    [[nodiscard]] Result<std::uint32_t> readable() {
        if (holds_still()) return 0;
        const std::int32_t count = circuit_ring_readable(&ring_);
        if (count < 0) return violation("a ring has an impossible write position");
        return count;
    }
    // Ask before readable().
    [[nodiscard]] bool finished() const { return circuit_ring_finished(&ring_); }
    [[nodiscard]] bool abandoned() const {
        return (circuit_load(&ring_.shared->flags) & CIRCUIT_STREAM_RESET) != 0;
    }
    // How many bytes come before the latest urgent one, if that is yet to be consumed. Ask after
    // readable().
    [[nodiscard]] std::optional<std::uint32_t> bytes_before_urgent() {
        std::uint32_t untrusted_at = 0;
        const std::uint32_t count = circuit_ring_urgent(&ring_, &untrusted_at);
        if (count == urgent_passed_) return std::nullopt;
        if (circuit_position_reached(untrusted_at, ring_.position)) {
            return untrusted_at - ring_.position;
        }
        urgent_passed_ = count;
        return std::nullopt;
    }

    void peek(void* into, std::uint32_t length, std::uint32_t offset = 0) const {
        assert(offset + length <= size());
        circuit_buffer_get(&ring_.buffer, ring_.position + offset, into, length);
    }
    // Returns true if the bell must be rung.
    [[nodiscard]] bool consume(std::uint32_t length) {
        total_ += length;
        return circuit_ring_consume(&ring_, length);
    }
    // Returns true if they are there already.
    [[nodiscard]] bool await(std::uint32_t bytes) {
        return !holds_still() && circuit_ring_await_data(&ring_, bytes);
    }

    // With `recalled`, nothing is readable meanwhile, so the writer may take its bytes back.
    void expect(const circuit_buffer& next, bool recalled = false) {
        circuit_ring_expect(&ring_, &next);
        recalled_ = recalled;
    }
    // Returns true if the writer has made the move that was expected.
    [[nodiscard]] Result<bool> stop_expecting() {
        recalled_ = false;
        if (const auto followed = readable(); !followed) return error_of(followed);
        const bool moved = ring_.next.size == 0;
        expect({});
        return moved;
    }

  private:
    // A writer that has finished or given up takes nothing back, and may never commit.
    [[nodiscard]] bool holds_still() const { return recalled_ && !finished() && !abandoned(); }

    std::uint32_t urgent_passed_ = 0;
    bool recalled_ = false;
};

class RingWriter : public RingEnd {
  public:
    RingWriter(circuit_direction* shared, const circuit_buffer& buffer) : RingEnd(shared, buffer) {}

    [[nodiscard]] Result<std::uint32_t> room() const {
        const std::int32_t unread = circuit_ring_unread(&ring_);
        if (unread < 0) return violation("a ring has an impossible read position");
        return size() - unread;
    }

    void put(Bytes bytes) {
        assert(bytes.size() <= size());
        circuit_buffer_put(&ring_.buffer, ring_.position, bytes.data(), bytes.size());
    }
    // Returns true if the bell must be rung.
    [[nodiscard]] bool publish(std::uint32_t length) {
        total_ += length;
        return circuit_ring_publish(&ring_, length);
    }
    // Returns true if it is so already.
    [[nodiscard]] bool await_half_empty() { return circuit_ring_await_room(&ring_, size() / 2); }

    // After either of these the bell must be rung.
    void flag(std::uint32_t flags) { circuit_ring_flag(&ring_, flags); }
    void mark_next_urgent() { circuit_ring_mark_urgent(&ring_, ++urgent_count_, ring_.position); }

    // Returns false if the unread bytes do not fit.
    [[nodiscard]] bool move(const circuit_buffer& to) { return circuit_ring_move(&ring_, &to); }

  private:
    std::uint32_t urgent_count_ = 0;
};

}  // namespace circuit::proxy
