// SPDX-License-Identifier: GPL-2.0-or-later
// The host ports that the operator has opened for VMs.
#pragma once

#include <list>
#include <map>
#include <set>

#include "proxy/ports/calls.hpp"
#include "proxy/udp/udp_port.hpp"

namespace circuit::proxy {

class SharedPorts {
  public:
    explicit SharedPorts(Context& context);

    // Opens a port or changes it. After an error it is closed.
    [[nodiscard]] Result<> open(const PortMessage& wanted);
    void close(PortId id);
    void close_all();
    // To a restarted operator.
    void announce();

    void wake(PortId id) { woken_.insert(id); }
    // Gives each port that has work one turn.
    void serve();
    [[nodiscard]] bool has_work() const { return !woken_.empty(); }

  private:
    // Each family has a socket of its own, so that neither can hold up the other.
    struct Listener {
        TcpListener socket;
        Watch watch{};
    };
    struct Receiver {
        std::unique_ptr<UdpPort> port;
        bool is_calling = false;
        Instant quiet_until{};
    };
    struct Port {
        PortMessage settings{};
        std::shared_ptr<AcceptQueue> queue;
        std::list<Listener> listeners;
        std::vector<Receiver> receivers;
        std::shared_ptr<UdpGroup> group;  // while a UDP port is serving
    };

    [[nodiscard]] Result<> bind(Port& port, const Address& address);
    [[nodiscard]] Result<> configure(Port& port, const PortMessage& wanted);
    void leave_group(Port& port);
    // These return true if there may be more to do.
    [[nodiscard]] bool accept_one(Port& port, Listener& listener);
    [[nodiscard]] bool attend(Port& port, std::size_t receiver_index);
    void on_udp_call_end(const AcceptQueue& queue, std::size_t receiver_index);
    void pause(const Port& port, const Error& reason);
    void resume();

    Context& context_;
    Pool waiting_;
    std::map<PortId, Port> ports_;
    std::set<PortId> woken_;
    std::set<PortId> paused_;  // their clients stay in the kernel's backlog
    Timer resume_timer_;
    LogThrottle log_;
};

}  // namespace circuit::proxy
