// SPDX-License-Identifier: GPL-2.0-or-later
// What the operator keeps for each proxy: that in dom0, and those in network VMs.
#pragma once

#include <map>

#include "operator/ports/client_router.hpp"
#include "operator/ports/firewall.hpp"
#include "operator/ports/port_claims.hpp"

namespace circuit::control {

struct Uplink {
    Uplink(PeerId proxy, Platform& platform, Model& model, EventLog& events, PolicyChecker& checker,
           Admission& admission)
        : ports(proxy, platform, model.directory, events),
          claims(platform, model.directory, checker, events, ports),
          clients(platform, model, checker, events, ports, admission),
          firewall(platform, model.directory, checker, ports) {}
    Uplink(const Uplink&) = delete;
    Uplink& operator=(const Uplink&) = delete;

    PortTable ports;
    PortClaims claims;
    ClientRouter clients;
    Firewall firewall;
};

class Uplinks {
  public:
    Uplinks(Platform& platform, Model& model, EventLog& events, PolicyChecker& checker,
            Admission& admission)
        : platform_(platform),
          model_(model),
          events_(events),
          checker_(checker),
          admission_(admission) {}

    // Does nothing if it is there.
    void add(PeerId proxy);
    void remove(PeerId proxy) { uplinks_.erase(proxy); }
    [[nodiscard]] Uplink& at(PeerId proxy) { return uplinks_.at(proxy); }
    [[nodiscard]] Uplink& of_vm(PeerId vm) { return at(model_.proxy_of(vm)); }
    [[nodiscard]] std::map<PeerId, Uplink>& all() { return uplinks_; }
    [[nodiscard]] const std::map<PeerId, Uplink>& all() const { return uplinks_; }

    void tables_changed();
    [[nodiscard]] bool has_table_counters() const;
    void settle();
    [[nodiscard]] bool unsettled() const;
    void tick();
    [[nodiscard]] bool needs_ticks() const;

  private:
    Platform& platform_;
    Model& model_;
    EventLog& events_;
    PolicyChecker& checker_;
    Admission& admission_;
    std::map<PeerId, Uplink> uplinks_;
};

}  // namespace circuit::control
