// SPDX-License-Identifier: GPL-2.0-or-later
// What the operator does for a guest's module, and not for a proxy.
#pragma once

#include "operator/admit/admission.hpp"
#include "operator/core/guest_configs.hpp"
#include "operator/core/role.hpp"
#include "operator/model/model.hpp"
#include "operator/ports/uplinks.hpp"

namespace circuit::control {

class GuestRole final : public Role {
  public:
    GuestRole(Model& model, Admission& admission, Uplinks& uplinks, GuestConfigs& configs)
        : model_(model), admission_(admission), uplinks_(uplinks), configs_(configs) {}

    void on_greeted(PeerId id) override;
    void on_ready(PeerId id) override;
    void on_lost(PeerId id) override;
    void on_connect(PeerId from, const circuit_msg_setup& setup,
                    const Message& untrusted_message) override;
    [[nodiscard]] Result<> receive(PeerId from, const Message& untrusted_message) override;

  private:
    [[nodiscard]] Result<> on_claim(PeerId from, const circuit_msg_claim& untrusted_claim);

    Model& model_;
    Admission& admission_;
    Uplinks& uplinks_;
    GuestConfigs& configs_;
};

}  // namespace circuit::control
