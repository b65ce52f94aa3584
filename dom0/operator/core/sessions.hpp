// SPDX-License-Identifier: GPL-2.0-or-later
// A peer's control channel from its greeting to its loss.
#pragma once

#include "operator/admit/introductions.hpp"
#include "operator/admit/link_setup.hpp"
#include "operator/core/role.hpp"
#include "operator/model/model.hpp"
#include "operator/model/platform.hpp"
#include "operator/model/reporter.hpp"
#include "operator/resume/adoption.hpp"

namespace circuit::control {

class Sessions {
  public:
    Sessions(Platform& platform, Model& model, Reporter& reporter, Introductions& introductions,
             LinkSetup& link_setup, Adoption& adoption, Roles& roles)
        : platform_(platform),
          model_(model),
          reporter_(reporter),
          introductions_(introductions),
          link_setup_(link_setup),
          adoption_(adoption),
          roles_(roles) {}

    void channel_opened(PeerId id);
    // Also for a channel that could not be opened.
    void channel_closed(PeerId id, const Error& reason);
    [[nodiscard]] Result<> on_hello(PeerId from, const circuit_msg_hello& untrusted_hello);
    void end(PeerId id);
    void tick();
    // RESUME_LINK, RESUME_CIRCUIT or RESUME_END.
    [[nodiscard]] Result<> on_resume(PeerId from, const Message& untrusted_message);

  private:
    void on_ready(PeerId id);
    void stop_waiting_for(PeerId id);

    Platform& platform_;
    Model& model_;
    Reporter& reporter_;
    Introductions& introductions_;
    LinkSetup& link_setup_;
    Adoption& adoption_;
    Roles& roles_;
};

}  // namespace circuit::control
