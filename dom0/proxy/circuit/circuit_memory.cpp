// SPDX-License-Identifier: GPL-2.0-or-later
#include "proxy/circuit/circuit_memory.hpp"

#include <algorithm>

namespace circuit::proxy {
namespace {

circuit_control& control(const Mapping& base) {
    return *reinterpret_cast<circuit_control*>(base.get());
}

}  // namespace

Result<CircuitMemory> CircuitMemory::map(Domain& domain, Quota& ring_pages,
                                         const circuit_msg_open& open) {
    auto base = domain.map(open.refs);
    if (!base) return error_of(base);
    if (circuit_load(&control(*base).nonce) != open.nonce) {
        return violation("a circuit has the wrong nonce");
    }
    return CircuitMemory(domain, ring_pages, std::move(*base));
}

CircuitMemory::CircuitMemory(Domain& domain, Quota& ring_pages, Mapping base)
    : domain_(&domain),
      ring_pages_(&ring_pages),
      base_(std::move(base)),
      reader_(&control(base_).from[CIRCUIT_OWNER], buffer_of({}, CIRCUIT_OWNER)),
      writer_(&control(base_).from[CIRCUIT_MAPPER], buffer_of({}, CIRCUIT_MAPPER)) {}

circuit_buffer CircuitMemory::buffer_of(const Ring& ring, circuit_side writer) const {
    if (ring.pages) {
        return flat_buffer(ring.pages.get(), ring.pages.get_deleter().pages * CIRCUIT_PAGE_SIZE);
    }
    return flat_buffer(base_.get() + CIRCUIT_BASE_RING_OFFSET(writer),
                       CIRCUIT_BASE_RING_SIZE(writer));
}

Result<bool> CircuitMemory::on_offer(circuit_side writer, bool recalled,
                                     std::span<const std::uint32_t> untrusted_refs) {
    Direction& direction = directions_[writer];
    if (direction.offered) return violation("RING_OFFER came during another move");

    Ring ring;
    if (!untrusted_refs.empty()) {
        // A small ring costs as much as a usual one, which also bounds the number of mappings.
        auto lease = ring_pages_->take(
            std::max<std::size_t>(untrusted_refs.size(), limits::first_ring_pages));
        if (!lease) return false;
        auto pages = domain_->map(untrusted_refs);
        if (!pages && pages.error().violation) return error_of(pages);
        if (!pages) return false;
        ring = {std::move(*lease), std::move(*pages)};
    } else if (!direction.current.pages) {
        return false;
    }

    if (writer == CIRCUIT_OWNER) {
        reader_.expect(buffer_of(ring, writer), recalled);
    } else {
        if (!writer_.move(buffer_of(ring, writer))) return false;
        written_at_move_ = writer_.total();
        want_interval_ = {};
    }
    direction.offered = std::move(ring);
    return true;
}

Result<> CircuitMemory::on_commit(circuit_side writer, bool declined) {
    Direction& direction = directions_[writer];
    if (!direction.offered) return violation("RING_COMMIT came without a move");
    const auto moved = writer == CIRCUIT_OWNER ? reader_.stop_expecting() : Result<bool>(true);
    if (!moved) return error_of(moved);
    if (*moved == declined) return violation("RING_COMMIT disagrees with the ring");
    if (*moved) direction.current = std::move(*direction.offered);
    direction.offered.reset();
    return {};
}

std::optional<std::uint16_t> CircuitMemory::want_larger_ring(Instant now) {
    const std::uint32_t pages = writer_.size() / CIRCUIT_PAGE_SIZE;
    if (pages >= limits::last_ring_pages || directions_[CIRCUIT_MAPPER].offered ||
        now < wanted_at_ + want_interval_) {
        return std::nullopt;
    }
    wanted_at_ = now;
    want_interval_ = std::clamp(2 * want_interval_, limits::first_ring_want_interval,
                                limits::last_ring_want_interval);
    return std::clamp<std::uint32_t>(4 * pages, limits::first_ring_pages, limits::last_ring_pages);
}

bool CircuitMemory::writer_is_busy() const {
    return writer_.total() - written_at_move_ >= std::uint64_t{4} * writer_.size();
}

}  // namespace circuit::proxy
