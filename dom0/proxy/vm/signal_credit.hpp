// SPDX-License-Identifier: GPL-2.0-or-later
// Tells a guest's signals that serve its traffic from those that achieve nothing.
#pragma once

#include "proxy/base/limits.hpp"

namespace circuit::proxy {

class SignalCredit {
  public:
    void count_signals(std::int64_t signals) { balance_ -= signals; }
    void count_circuit() { balance_ += limits::signals_per_circuit; }
    void count_transfer(std::uint64_t bytes) {
        balance_ += limits::signals_per_transfer +
                    static_cast<std::int64_t>(bytes / limits::bytes_per_signal);
    }

    // After each turn. False if it had signals that were not earned.
    [[nodiscard]] bool settle(std::size_t open_circuits) {
        const bool earned = balance_ >= 0;
        const auto most = static_cast<std::int64_t>(
            limits::signals_saved + limits::signals_saved_per_circuit * open_circuits);
        balance_ = std::clamp<std::int64_t>(balance_, 0, most);
        return earned;
    }

  private:
    std::int64_t balance_ = 0;
};

}  // namespace circuit::proxy
