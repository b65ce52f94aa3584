// SPDX-License-Identifier: GPL-2.0-or-later
// The end of a circuit: as its ends report it, or as the operator orders it.
#pragma once

#include <functional>

#include "operator/admit/introductions.hpp"
#include "operator/model/model.hpp"
#include "operator/model/platform.hpp"
#include "operator/model/reporter.hpp"
#include "operator/ports/uplinks.hpp"

namespace circuit::control {

class Closing {
  public:
    Closing(Platform& platform, Model& model, Reporter& reporter, Introductions& introductions,
            Uplinks& uplinks)
        : platform_(platform),
          model_(model),
          reporter_(reporter),
          introductions_(introductions),
          uplinks_(uplinks) {}

    void on_closed(PeerId from, const circuit_msg_status& untrusted_status);
    void close_end(Circuit& circuit, PeerId end);
    void kill(Circuit& circuit, const char* why, std::string rule = {});
    // For the administrator. Returns the number of open circuits that `chosen` picks.
    std::size_t kill_circuits(const std::function<bool(const Circuit&)>& chosen);

  private:
    void evict_closing_call(PeerId caller);

    Platform& platform_;
    Model& model_;
    Reporter& reporter_;
    Introductions& introductions_;
    Uplinks& uplinks_;
};

}  // namespace circuit::control
