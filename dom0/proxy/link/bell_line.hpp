// SPDX-License-Identifier: GPL-2.0-or-later
// Circuits that wait for one thing, first come first served.
#pragma once

#include <bitset>
#include <cstdint>
#include <deque>

#include "circuit/bell.h"

namespace circuit::proxy {

class BellLine {
  public:
    [[nodiscard]] bool empty() const { return line_.empty(); }

    // One that waits already keeps its place.
    void join(std::uint32_t bell) {
        if (!waits_[bell]) line_.push_back(bell);
        waits_[bell] = true;
    }
    [[nodiscard]] std::uint32_t leave() {
        const std::uint32_t bell = line_.front();
        line_.pop_front();
        waits_[bell] = false;
        return bell;
    }

  private:
    std::deque<std::uint32_t> line_;
    std::bitset<CIRCUIT_BELLS> waits_;
};

}  // namespace circuit::proxy
