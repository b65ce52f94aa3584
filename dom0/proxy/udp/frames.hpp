// SPDX-License-Identifier: GPL-2.0-or-later
// Datagrams in a ring. A frame that is whole in the ring is not copied, and any other is kept in
// leased memory until its last part has passed.
#pragma once

#include <optional>
#include <vector>

#include "proxy/base/quota.hpp"
#include "proxy/link/ring.hpp"

namespace circuit::proxy {

struct Frame {
    circuit_datagram header;
    Segments payload;

    // As much of the payload as fits.
    void copy_to(std::span<std::uint8_t> into) const;
};

// What a step did besides returning, for the circuit to act on.
struct FrameEffects {
    bool ring_bell = false;
    std::uint64_t dropped = 0;
};

class FrameReader {
  public:
    FrameReader(Quota& memory, FrameEffects& effects) : memory_(memory), effects_(effects) {}

    // The same frame until pop(), though it may move between calls. If there is none, the caller
    // awaits bytes_needed().
    [[nodiscard]] Result<std::optional<Frame>> front(RingReader& ring);
    void pop(RingReader& ring);
    [[nodiscard]] std::uint32_t bytes_needed() const {
        return header_ ? 1 : sizeof(circuit_datagram);
    }

  private:
    void consume(RingReader& ring, std::uint32_t length);

    Quota& memory_;
    FrameEffects& effects_;
    std::optional<circuit_datagram> header_;  // checked, and already consumed
    std::uint32_t left_ = 0;                  // of the frame, in the ring or yet to come
    enum class Mode { in_place, copying, skipping } mode_ = Mode::in_place;
    std::vector<std::uint8_t> copy_;
    Lease lease_;
};

class FrameWriter {
  public:
    FrameWriter(Quota& memory, FrameEffects& effects) : memory_(memory), effects_(effects) {}

    // `frame` is a header and its payload, with padding. Dropped if it can be neither written nor
    // kept.
    [[nodiscard]] Result<> write(RingWriter& ring, Bytes frame);
    [[nodiscard]] Result<> flush(RingWriter& ring);
    // Part of a frame waits for room.
    [[nodiscard]] bool is_blocked() const { return !rest_.empty(); }

  private:
    std::size_t publish(RingWriter& ring, Bytes bytes, std::uint32_t room);

    Quota& memory_;
    FrameEffects& effects_;
    std::vector<std::uint8_t> copy_;
    Bytes rest_;  // of `copy_`
    Lease lease_;
};

}  // namespace circuit::proxy
