// SPDX-License-Identifier: GPL-2.0-or-later
#include "operator/core/guest_role.hpp"

namespace circuit::control {

Result<> GuestRole::on_claim(PeerId from, const circuit_msg_claim& untrusted_claim) {
    auto claimed = uplinks_.of_vm(from).claims.on_claim(from, untrusted_claim);
    if (claimed && untrusted_claim.state == CIRCUIT_CLAIM_SERVING) {
        uplinks_.of_vm(from).clients.listener_appeared(from);
    }
    return claimed;
}

void GuestRole::on_greeted(PeerId id) {
    if ((model_.peers.at(id).features & CIRCUIT_FEATURE_SHARES) != 0) {
        uplinks_.of_vm(id).claims.add_guest(id);
    } else {
        uplinks_.of_vm(id).claims.remove_guest(id);
    }
    configs_.update(id);
}

void GuestRole::on_ready(PeerId) {}

void GuestRole::on_lost(PeerId id) { uplinks_.of_vm(id).claims.remove_guest(id); }

void GuestRole::on_connect(PeerId from, const circuit_msg_setup& setup, const Message&) {
    admission_.on_connect(from, setup);
}

Result<> GuestRole::receive(PeerId from, const Message& untrusted_message) {
    if (untrusted_message.type() != CIRCUIT_MSG_CLAIM)
        return violation("a message is not one for the operator");
    return on_claim(from, untrusted_message.as<circuit_msg_claim>());
}

}  // namespace circuit::control
