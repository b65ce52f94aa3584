// SPDX-License-Identifier: GPL-2.0-or-later
// The mapper's end of a link's six pages: its bells and its two message rings.
#pragma once

#include <array>
#include <functional>

#include "circuit/bell.h"
#include "common/byte_queue.hpp"
#include "proxy/link/domain.hpp"
#include "proxy/link/ring.hpp"

namespace circuit::proxy {

class LinkPages {
  public:
    using MessageBuffer = std::array<std::uint8_t, CIRCUIT_MESSAGE_MAX>;

    [[nodiscard]] static Result<LinkPages> map(Domain& domain, const circuit_msg_link& attach);

    void ring(std::uint32_t bell);
    void collect(std::function<void(std::uint32_t bell)> heard);
    // Returns false if a bell rang meanwhile.
    [[nodiscard]] bool sleep() { return circuit_bells_sleep(&ours_); }

    // Empty if none is waiting. The message lives in `buffer`.
    [[nodiscard]] Result<std::optional<Message>> receive(MessageBuffer& buffer);
    // Only queues.
    void send(Bytes message) { outbox_.push(message); }
    [[nodiscard]] Result<> flush();

  private:
    LinkPages(Domain& domain, Mapping pages);

    Domain* domain_;
    Mapping pages_;
    circuit_bells ours_;
    circuit_bells theirs_;
    RingReader reader_;
    RingWriter writer_;
    ByteQueue outbox_;
};

}  // namespace circuit::proxy
