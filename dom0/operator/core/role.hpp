// SPDX-License-Identifier: GPL-2.0-or-later
// Where a guest's module and a proxy are treated differently. All else takes them alike, as peers.
#pragma once

#include "common/message.hpp"
#include "operator/model/directory.hpp"

namespace circuit::control {

class Role {
  public:
    virtual ~Role() = default;

    // It has had WELCOME.
    virtual void on_greeted(PeerId id) = 0;
    // It also has no more to announce.
    virtual void on_ready(PeerId id) = 0;
    // Its links are gone already.
    virtual void on_lost(PeerId id) = 0;
    // `setup` is the checked start of the message.
    virtual void on_connect(PeerId from, const circuit_msg_setup& setup,
                            const Message& untrusted_message) = 0;
    // A message that not both may send.
    [[nodiscard]] virtual Result<> receive(PeerId from, const Message& untrusted_message) = 0;
};

struct Roles {
    Role& guest;
    Role& proxy;

    [[nodiscard]] Role& of(PeerId id) const { return is_proxy(id) ? proxy : guest; }
};

}  // namespace circuit::control
