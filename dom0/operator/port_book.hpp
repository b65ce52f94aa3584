// SPDX-License-Identifier: GPL-2.0-or-later
// Which VM has which shared port: the guests' claims, and the proxy's sockets that follow them.
#pragma once

#include <map>
#include <optional>
#include <set>
#include <vector>

#include "operator/event_log.hpp"
#include "operator/host_port.hpp"
#include "operator/judge.hpp"

namespace circuit::control {

// Exists while it is reserved or claimed, or the proxy has yet to answer about it.
struct SharedPort {
    HostPort place;
    std::size_t share = 0;  // in Policy::shares()
    bool reserved = false;
    // In the order of their claims. Unless the share is balanced, the first has the port and the
    // others wait for it.
    std::vector<PeerId> claimants;
    PeerId payer = proxy_peer;  // whose allowance of sockets it is taken from

    PortId id = 0;                    // zero while the proxy knows nothing of it
    std::optional<PortMessage> told;  // the latest that the proxy was sent under `id`
    // One question at a time, so no guest can fill the proxy's queue by changing its mind.
    bool asking = false;
    bool open = false;
    int error = 0;  // of the latest attempt to open it
};

class PortBook {
  public:
    PortBook(PeerId proxy, Outlet& outlet, const Directory& directory, Judge& judge,
             EventLog& events)
        : proxy_(proxy), outlet_(outlet), directory_(directory), judge_(judge), events_(events) {}

    // Each proxy has a book, for the VMs behind it.
    [[nodiscard]] PeerId proxy() const { return proxy_; }

    // For a guest that has CIRCUIT_FEATURE_SHARES, from its greeting until its channel closes.
    void add_guest(PeerId vm);
    void remove_guest(PeerId vm);
    // After a reload, or when a rule expires.
    void policy_changed();
    void proxy_connected();
    void proxy_lost();

    [[nodiscard]] Result<> on_claim(PeerId vm, const circuit_msg_claim& untrusted_claim);
    void on_result(const circuit_msg_status& untrusted_result);

    // port_book_state.cpp. An expected guest has its restored claims until it is added or removed.
    void save(std::vector<SavedRecord>& records) const;
    void expect_guest(PeerId vm);
    void restore(const SavedClaim& saved);
    // Before proxy_connected(): a socket that the proxy has kept open.
    void on_held(const PortMessage& untrusted_port);

    // Ports that the host would not give are tried again, and restored claims lapse.
    [[nodiscard]] bool needs_ticks() const {
        return (proxy_ready_ && !failed_.empty()) || !repeating_.empty();
    }
    void tick();

    [[nodiscard]] const std::map<HostPort, SharedPort>& ports() const { return ports_; }
    [[nodiscard]] const SharedPort* find(PortId untrusted_id) const;
    [[nodiscard]] const policy::Share& share_of(const SharedPort& port) const;
    [[nodiscard]] std::span<const PeerId> holders(const SharedPort& port) const;
    // `vm` is one of holders().
    [[nodiscard]] bool serves(PeerId vm, const SharedPort& port) const;
    // The CIRCUIT_CLAIM_IPV4 and _IPV6 of its sockets there; zero if it has not said.
    [[nodiscard]] std::uint32_t families(PeerId vm, const SharedPort& port) const;
    // Whether it has said that its sockets there are all of the other family.
    [[nodiscard]] bool lacks_family_of(const Address& client, PeerId vm,
                                       const SharedPort& port) const;
    // Whether the proxy may have a socket with this protocol and port, on any address.
    [[nodiscard]] bool may_hold(const HostPort& place) const;
    // Why the port does not work, if its `error` is set.
    [[nodiscard]] static std::string trouble(const SharedPort& port);
    // Goes up whenever a TCP port or its holders may have changed.
    [[nodiscard]] std::uint64_t version() const { return version_; }

  private:
    using GuestPort = std::pair<Protocol, std::uint16_t>;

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
    struct Target {
        HostPort place;
        std::size_t share;
    };

    // port_book_claims.cpp: the guests' side.
    void list_shares(PeerId vm, Guest& guest, bool even_if_unchanged);
    [[nodiscard]] std::vector<Target> targets(const Guest& guest, GuestPort port) const;
    [[nodiscard]] int join_all(Occasion occasion, PeerId vm, GuestPort port);
    [[nodiscard]] int join(Occasion occasion, PeerId vm, GuestPort port, const Target& target);
    void leave_refused(PeerId vm, Guest& guest);
    void withdraw(PeerId vm, GuestPort port, int error);
    void answer_if_settled(PeerId vm, GuestPort port);
    void answer(PeerId vm, GuestPort port, std::uint64_t cookie, int error);
    [[nodiscard]] Parties parties(PeerId vm, GuestPort port, const HostPort& place) const;

    void tick_inherited_claims();

    // port_book.cpp: the proxy's side.
    SharedPort& add_port(const Target& target);
    [[nodiscard]] bool may_add_port(PeerId vm) const;
    void charge(SharedPort& port, PeerId payer);
    // May erase the port.
    void follow(SharedPort& port, bool try_again = false);
    void follow_all();
    void erase(SharedPort& port);
    void forget_socket(SharedPort& port);
    [[nodiscard]] PortMessage describe(const SharedPort& port) const;
    [[nodiscard]] GuestPort guest_port(const SharedPort& port) const;

    PeerId proxy_;
    Outlet& outlet_;
    const Directory& directory_;
    Judge& judge_;
    EventLog& events_;
    std::map<PeerId, Guest> guests_;
    std::map<HostPort, SharedPort> ports_;
    std::map<PortId, HostPort> by_id_;
    std::map<PeerId, std::size_t> sockets_;  // by payer
    std::set<HostPort> failed_;
    std::map<PeerId, int> repeating_;  // guests with inherited claims, and their ticks left
    std::uint64_t last_claim_ = 0;
    bool proxy_ready_ = false;
    PortId last_id_ = 0;
    std::uint64_t version_ = 0;
    int ticks_ = 0;
};

}  // namespace circuit::control
