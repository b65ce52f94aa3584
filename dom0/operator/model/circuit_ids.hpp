// SPDX-License-Identifier: GPL-2.0-or-later
// Ends keep their circuits' ids across a restart, so no later operator may use one again.
#pragma once

#include "operator/model/limits.hpp"
#include "operator/model/platform.hpp"

namespace circuit::control {

class CircuitIds {
  public:
    CircuitIds(Platform& platform, const Directory& directory)
        : platform_(platform), directory_(directory) {}

    [[nodiscard]] CircuitId next() {
        if (++last_ > reserved_) {
            reserved_ += limits::circuit_id_block;
            platform_.remember(saved());
        }
        return last_;
    }

    [[nodiscard]] SavedIds saved() const { return {directory_.last_id(), reserved_}; }
    void restore(CircuitId reserved) { last_ = inherited_ = reserved_ = reserved; }
    // Earlier operators gave out none above this.
    [[nodiscard]] CircuitId inherited() const { return inherited_; }

  private:
    Platform& platform_;
    const Directory& directory_;
    CircuitId last_ = 0;
    CircuitId reserved_ = 0;  // the state file allows ids up to this
    CircuitId inherited_ = 0;
};

}  // namespace circuit::control
