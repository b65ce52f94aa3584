// SPDX-License-Identifier: GPL-2.0-or-later
// CONFIG: the addresses, routes and DNS servers that each guest is told.
#pragma once

#include "operator/model/model.hpp"
#include "operator/model/platform.hpp"
#include "operator/model/reporter.hpp"
#include "operator/resume/snapshots.hpp"

namespace circuit::control {

class GuestConfigs {
  public:
    GuestConfigs(Platform& platform, Model& model, Reporter& reporter, Snapshots& snapshots)
        : platform_(platform), model_(model), reporter_(reporter), snapshots_(snapshots) {}

    void update(PeerId id);
    void update_all();

  private:
    Platform& platform_;
    Model& model_;
    Reporter& reporter_;
    Snapshots& snapshots_;
};

}  // namespace circuit::control
