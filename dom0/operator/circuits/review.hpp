// SPDX-License-Identifier: GPL-2.0-or-later
// Judges open circuits again when the policy, the clock or an address has changed.
#pragma once

#include "operator/admit/admission.hpp"
#include "operator/admit/introductions.hpp"
#include "operator/circuits/closing.hpp"
#include "operator/model/model.hpp"
#include "operator/model/platform.hpp"
#include "operator/model/reporter.hpp"
#include "operator/ports/uplinks.hpp"

namespace circuit::control {

class Review {
  public:
    Review(Platform& platform, Model& model, Reporter& reporter, Introductions& introductions,
           Admission& admission, Uplinks& uplinks, Closing& closing)
        : platform_(platform),
          model_(model),
          reporter_(reporter),
          introductions_(introductions),
          admission_(admission),
          uplinks_(uplinks),
          closing_(closing) {}

    // With `proxy`, only the flows through that one.
    std::size_t judge_again(const char* change, std::optional<PeerId> proxy = {});
    [[nodiscard]] std::optional<Ruling> judge_again(const Circuit& circuit);

  private:
    Platform& platform_;
    Model& model_;
    Reporter& reporter_;
    Introductions& introductions_;
    Admission& admission_;
    Uplinks& uplinks_;
    Closing& closing_;
};

}  // namespace circuit::control
