// SPDX-License-Identifier: GPL-2.0-or-later
// Collects circuits' byte counts from their ends, for the administrator.
#pragma once

#include "operator/model/model.hpp"
#include "operator/model/platform.hpp"
#include "operator/ports/uplinks.hpp"

namespace circuit::control {

class UsageReports {
  public:
    UsageReports(Platform& platform, Model& model, Uplinks& uplinks)
        : platform_(platform), model_(model), uplinks_(uplinks) {}

    // Asks the ends for each circuit's `usage`, and the proxy for its table's counters.
    void request();
    [[nodiscard]] bool is_complete() const;
    void on_usage(PeerId from, const circuit_msg_usage& untrusted_usage);
    void on_usage_end(PeerId from, std::uint64_t untrusted_request);

  private:
    Platform& platform_;
    Model& model_;
    Uplinks& uplinks_;
    std::uint64_t last_usage_request_ = 0;
};

}  // namespace circuit::control
