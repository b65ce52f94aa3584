// SPDX-License-Identifier: GPL-2.0-or-later
// The mapper's end of a circuit's pages, and its part in moving to other rings.
#pragma once

#include <array>
#include <optional>

#include "proxy/base/quota.hpp"
#include "proxy/link/domain.hpp"
#include "proxy/link/ring.hpp"

namespace circuit::proxy {

class CircuitMemory {
  public:
    [[nodiscard]] static Result<CircuitMemory> map(Domain& domain, Quota& ring_pages,
                                                   const circuit_msg_open& open);

    [[nodiscard]] RingReader& reader() { return reader_; }
    [[nodiscard]] RingWriter& writer() { return writer_; }

    // Steps 2 and 4 of a move. The first returns false to decline.
    [[nodiscard]] Result<bool> on_offer(circuit_side writer, bool recalled,
                                        std::span<const std::uint32_t> untrusted_refs);
    [[nodiscard]] Result<> on_commit(circuit_side writer, bool declined);

    // The size to ask for as the writer, if this is a time to ask.
    [[nodiscard]] std::optional<std::uint16_t> want_larger_ring(Instant now);
    // Whether the guest has consumed several times the size of the ring that we now write to.
    [[nodiscard]] bool writer_is_busy() const;

  private:
    // Empty for the base ring.
    struct Ring {
        Lease lease;
        Mapping pages;
    };
    struct Direction {
        Ring current;
        std::optional<Ring> offered;  // from step 2 until step 4
    };

    CircuitMemory(Domain& domain, Quota& ring_pages, Mapping base);
    [[nodiscard]] circuit_buffer buffer_of(const Ring& ring, circuit_side writer) const;

    Domain* domain_;
    Quota* ring_pages_;
    Mapping base_;
    std::array<Direction, 2> directions_;  // by the side that writes
    RingReader reader_;
    RingWriter writer_;
    std::uint64_t written_at_move_ = 0;
    Instant wanted_at_;
    Duration want_interval_{};
};

}  // namespace circuit::proxy
