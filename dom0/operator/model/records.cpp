// SPDX-License-Identifier: GPL-2.0-or-later
#include "operator/model/records.hpp"

#include <netinet/in.h>

namespace circuit::control {

Result<circuit_msg_setup> check_flow(const circuit_msg_setup& untrusted_setup) {
    const bool udp = untrusted_setup.protocol == IPPROTO_UDP;
    const bool outside = (untrusted_setup.flags & CIRCUIT_SETUP_OUTSIDE) != 0;
    if (!udp && (untrusted_setup.protocol != IPPROTO_TCP || outside)) {
        return violation("a set-up names an unknown protocol");
    }
    auto setup = make_message<circuit_msg_setup>(CIRCUIT_MSG_CONNECT);
    setup.cookie = untrusted_setup.cookie;
    setup.source = Endpoint::from_abi(untrusted_setup.source).to_abi();
    setup.destination = Endpoint::from_abi(untrusted_setup.destination).to_abi();
    setup.protocol = untrusted_setup.protocol;
    setup.flags = untrusted_setup.flags & CIRCUIT_SETUP_OUTSIDE;
    setup.options = untrusted_setup.options;
    setup.options.reserved = 0;
    return setup;
}

}  // namespace circuit::control
