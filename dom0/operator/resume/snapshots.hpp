// SPDX-License-Identifier: GPL-2.0-or-later
// What one operator leaves for the next, and takes over from the last.
#pragma once

#include "operator/model/circuit_ids.hpp"
#include "operator/model/model.hpp"
#include "operator/model/platform.hpp"
#include "operator/model/policy_checker.hpp"
#include "operator/ports/uplinks.hpp"

namespace circuit::control {

class Snapshots {
  public:
    Snapshots(Platform& platform, Model& model, PolicyChecker& checker, CircuitIds& ids,
              Uplinks& uplinks)
        : platform_(platform), model_(model), checker_(checker), ids_(ids), uplinks_(uplinks) {}

    [[nodiscard]] std::vector<SavedRecord> snapshot() const;
    // With the policy in force, and in place of the first add_vm().
    void restore(const std::vector<SavedRecord>& records);
    void remember_vms();

  private:
    Platform& platform_;
    Model& model_;
    PolicyChecker& checker_;
    CircuitIds& ids_;
    Uplinks& uplinks_;
};

}  // namespace circuit::control
