// SPDX-License-Identifier: GPL-2.0-or-later
// What links and circuits need from the proxy around them.
#pragma once

#include <memory>

#include "common/event_loop.hpp"
#include "common/fairness.hpp"
#include "common/message.hpp"
#include "proxy/base/limits.hpp"

namespace circuit::proxy {

class Calls;
class LingeringSocket;
class UdpGroups;
class Workers;

// No call may lead back into a link.
class Context {
  public:
    virtual ~Context() = default;

    [[nodiscard]] virtual EventLoop& loop() = 0;
    [[nodiscard]] virtual const Limits& limits() const = 0;
    // Asks for a call of the link's serve().
    virtual void wake(LinkId link) = 0;
    // The same for a shared port.
    virtual void wake_port(PortId port) = 0;

    // Who has moved payload lately, by domain id.
    [[nodiscard]] virtual Demand& demand() = 0;

    [[nodiscard]] virtual bool has_operator() const = 0;
    // Whether it knows the messages of feature_call_window.
    [[nodiscard]] virtual bool has_call_window() const = 0;
    // Both send to the operator, if there is one. A report may wait a moment for company.
    virtual void report(Bytes message) = 0;
    virtual void tell(Bytes message) = 0;

    virtual void adopt(std::unique_ptr<LingeringSocket> socket) = 0;
    [[nodiscard]] virtual Calls& calls() = 0;
    [[nodiscard]] virtual UdpGroups& udp_groups() = 0;
    // Null if there are none.
    [[nodiscard]] virtual Workers* workers() = 0;
};

}  // namespace circuit::proxy
