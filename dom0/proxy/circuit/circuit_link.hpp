// SPDX-License-Identifier: GPL-2.0-or-later
// All that a circuit can do to its link. Bells are ours, but for the one in ring().
#pragma once

#include <string>

#include "common/message.hpp"
#include "common/rate.hpp"
#include "proxy/link/domain.hpp"

namespace circuit::proxy {

class CircuitLink {
  public:
    virtual ~CircuitLink() = default;

    [[nodiscard]] virtual const LinkFacts& facts() const = 0;
    [[nodiscard]] virtual Domain& domain() = 0;
    virtual void send(Bytes message) = 0;
    virtual void ring(std::uint32_t guest_bell) = 0;

    // Asks for a turn.
    virtual void wake(std::uint32_t bell) = 0;
    // If not, the circuit is served again when the bandwidth limit and its place in line allow.
    [[nodiscard]] virtual bool may_transfer(std::uint32_t bell) = 0;
    // The same for asking about a new UDP peer when the circuit's last one was refused.
    [[nodiscard]] virtual bool may_ask_again(std::uint32_t bell) = 0;
    virtual void count_asking_again(Duration time) = 0;

    virtual void count_dropped(std::uint64_t datagrams) = 0;
    // `what` is a literal.
    virtual void warn(const char* what) = 0;
};

inline constexpr const char* mark_warning =
    "has sockets without its mark, since the proxy lacks CAP_NET_ADMIN";

}  // namespace circuit::proxy
