// SPDX-License-Identifier: GPL-2.0-or-later
// The guests' claims on one proxy's shared ports: SHARES, CLAIM and CLAIMED.
#pragma once

#include <map>
#include <vector>

#include "operator/model/directory.hpp"
#include "operator/model/event_log.hpp"
#include "operator/model/platform.hpp"
#include "operator/model/policy_checker.hpp"
#include "operator/ports/port_table.hpp"

namespace circuit::control {

class PortClaims {
  public:
    PortClaims(Platform& platform, const Directory& directory, PolicyChecker& checker,
               EventLog& events, PortTable& table)
        : platform_(platform),
          directory_(directory),
          checker_(checker),
          events_(events),
          table_(table) {}

    // For a guest that has CIRCUIT_FEATURE_SHARES, from its greeting until its channel closes.
    void add_guest(PeerId vm);
    void remove_guest(PeerId vm);
    // After a reload, or when a rule expires.
    void policy_changed();
    [[nodiscard]] Result<> on_claim(PeerId vm, const circuit_msg_claim& untrusted_claim);

    // An expected guest has its restored claims until it is added or removed.
    void save(std::vector<SavedRecord>& records) const;
    void expect_guest(PeerId vm);
    void restore(const SavedClaim& saved);

    // Restored claims lapse.
    [[nodiscard]] bool needs_ticks() const { return !repeating_.empty(); }
    void tick();

    // These go on to the table, and then answer the binds that waited for them.
    void proxy_connected();
    void proxy_lost();
    void on_result(const circuit_msg_status& untrusted_result);

  private:
    struct Claim {
        bool serving = false;
        std::uint32_t families = 0;          // not saved, since the guest repeats its claims
        std::vector<HostPort> ports;         // those that have this VM among their claimants
        std::vector<std::uint64_t> cookies;  // of binds that wait for the proxy
        std::uint64_t sequence = 0;
        bool inherited = false;  // from the last operator, and not yet repeated

        [[nodiscard]] circuit_claim_state state() const {
            return serving ? CIRCUIT_CLAIM_SERVING : CIRCUIT_CLAIM_BOUND;
        }
    };
    struct Guest {
        std::vector<std::size_t> shares;           // that admit it
        std::vector<circuit_shared_ports> listed;  // as in the latest SHARES
        std::map<GuestPort, Claim> claims;
    };

    void tell_ports(PeerId vm, const Claim& claim);
    void answer_all();
    void list_shares(PeerId vm, Guest& guest, bool even_if_unchanged);
    [[nodiscard]] std::vector<PortTarget> targets(const Guest& guest, GuestPort port) const;
    [[nodiscard]] int join_all(Check check, PeerId vm, GuestPort port);
    [[nodiscard]] int join(Check check, PeerId vm, GuestPort port, const PortTarget& target);
    void leave_refused(PeerId vm, Guest& guest);
    void withdraw(PeerId vm, GuestPort port, int error);
    void answer_if_settled(PeerId vm, GuestPort port);
    void answer(PeerId vm, GuestPort port, std::uint64_t cookie, int error);
    [[nodiscard]] Parties parties(PeerId vm, GuestPort port, const HostPort& place) const;

    Platform& platform_;
    const Directory& directory_;
    PolicyChecker& checker_;
    EventLog& events_;
    PortTable& table_;
    std::map<PeerId, Guest> guests_;
    std::map<PeerId, int> repeating_;  // guests with inherited claims, and their ticks left
    std::uint64_t last_claim_ = 0;
};

}  // namespace circuit::control
