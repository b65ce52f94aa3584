// SPDX-License-Identifier: GPL-2.0-or-later
// A token bucket of bytes. A transfer may overdraw it, since a datagram cannot be cut; the next
// one then waits until the debt is paid. The caller supplies the time.
#pragma once

#include <cstdint>

#include "proxy/base/limits.hpp"

namespace circuit::proxy {

class Bandwidth {
  public:
    // In bytes a second, and zero for no limit. A debt stays, so a reload is no way out of it.
    void set_rate(std::uint64_t rate, Instant now) {
        refill(now);
        const bool was_free = rate_ == 0;
        rate_ = static_cast<double>(rate);
        credit_ = was_free ? burst() : std::min(credit_, burst());
    }

    [[nodiscard]] bool has_credit(Instant now) {
        refill(now);
        return rate_ == 0 || credit_ > 0;
    }
    void spend(std::size_t bytes) { credit_ -= static_cast<double>(bytes); }

    // The most for one transfer of a stream: small enough that the circuits take turns.
    [[nodiscard]] std::uint32_t slice() const {
        const double most = limits::transfer_bytes;
        return static_cast<std::uint32_t>(rate_ == 0 ? most : std::clamp(rate_ / 50, 1.0, most));
    }
    // Until a whole slice is earned. Ask only after has_credit() has said no.
    [[nodiscard]] Duration wait() const {
        return std::chrono::ceil<Duration>(Seconds((slice() - credit_) / rate_));
    }

  private:
    using Seconds = std::chrono::duration<double>;

    [[nodiscard]] double burst() const { return std::max(rate_ / 10, 1.0); }
    void refill(Instant now) {
        credit_ = std::min(burst(), credit_ + rate_ * Seconds(now - refilled_).count());
        refilled_ = now;
    }

    double rate_ = 0;
    double credit_ = 0;
    Instant refilled_;
};

}  // namespace circuit::proxy
