// SPDX-License-Identifier: GPL-2.0-or-later
// One proxy's shared ports: which exist, who is in line for each, and the sockets that follow that.
#pragma once

#include <map>
#include <optional>
#include <set>
#include <span>
#include <vector>

#include "operator/model/directory.hpp"
#include "operator/model/event_log.hpp"
#include "operator/model/platform.hpp"
#include "operator/ports/host_port.hpp"

namespace circuit::control {

using GuestPort = std::pair<Protocol, std::uint16_t>;

struct PortTarget {
    HostPort place;
    std::size_t share;
};

struct Listener {
    bool serving = false;
    std::uint32_t families = 0;
};

// Exists while it is reserved or claimed, or the proxy has yet to answer about it.
struct SharedPort {
    HostPort place;
    std::size_t share = 0;  // in Policy::shares()
    bool reserved = false;
    // In the order of their claims. Unless the share is balanced, the first has the port and the
    // others wait for it.
    std::vector<PeerId> claimants;
    std::map<PeerId, Listener> listeners;  // what each claimant has said
    PeerId payer = proxy_peer;             // whose allowance of sockets it is taken from

    PortId id = 0;                    // zero while the proxy knows nothing of it
    std::optional<PortMessage> told;  // the latest that the proxy was sent under `id`
    // One question at a time, so no guest can fill the proxy's queue by changing its mind.
    bool asking = false;
    bool open = false;
    int error = 0;  // of the latest attempt to open it

    void remove_claimant(PeerId vm) {
        std::erase(claimants, vm);
        listeners.erase(vm);
    }
};

class PortTable {
  public:
    // Those whose binds may have waited for a result.
    struct Outcome {
        std::vector<PeerId> claimants;
        GuestPort port;
    };

    PortTable(PeerId proxy, Platform& platform, const Directory& directory, EventLog& events)
        : proxy_(proxy), platform_(platform), directory_(directory), events_(events) {}

    [[nodiscard]] PeerId proxy() const { return proxy_; }
    [[nodiscard]] const std::map<HostPort, SharedPort>& ports() const { return ports_; }
    [[nodiscard]] const SharedPort* find(PortId untrusted_id) const;
    [[nodiscard]] const policy::Share& share_of(const SharedPort& port) const;
    [[nodiscard]] GuestPort guest_port(const SharedPort& port) const;
    [[nodiscard]] std::span<const PeerId> holders(const SharedPort& port) const;
    // `vm` is one of holders().
    [[nodiscard]] static bool serves(PeerId vm, const SharedPort& port);
    // The CIRCUIT_CLAIM_IPV4 and _IPV6 of its sockets there; zero if it has not said.
    [[nodiscard]] static std::uint32_t families(PeerId vm, const SharedPort& port);
    // Whether it has said that its sockets there are all of the other family.
    [[nodiscard]] static bool lacks_family_of(const Address& client, PeerId vm,
                                              const SharedPort& port);
    // Whether the proxy may have a socket with this protocol and port, on any address.
    [[nodiscard]] bool may_hold(const HostPort& place) const;
    // Why the port does not work, if its `error` is set.
    [[nodiscard]] static std::string trouble(const SharedPort& port);
    // Goes up whenever a TCP port or its holders may have changed.
    [[nodiscard]] std::uint64_t version() const { return version_; }

    SharedPort& add_port(const PortTarget& target);
    [[nodiscard]] bool may_add_port(PeerId vm) const;
    void charge(SharedPort& port, PeerId payer);
    // May erase the port.
    void follow(SharedPort& port, bool try_again = false);
    void follow_all();

    [[nodiscard]] std::optional<Outcome> on_result(const circuit_msg_status& untrusted_result);
    // Before proxy_connected(): a socket that the proxy has kept open.
    void on_held(const PortMessage& untrusted_port);

    // Ports that the host would not give are tried again.
    [[nodiscard]] bool needs_ticks() const { return proxy_ready_ && !failed_.empty(); }
    void tick();

    [[nodiscard]] SharedPort& at(const HostPort& place) { return ports_.at(place); }
    // These two are steps of a reload.
    void reserve_ports();
    void close_unused();
    [[nodiscard]] bool has_proxy() const { return proxy_ready_; }
    void proxy_connected();
    void proxy_lost();

  private:
    void erase(SharedPort& port);
    void forget_socket(SharedPort& port);
    [[nodiscard]] PortMessage describe(const SharedPort& port) const;

    PeerId proxy_;
    Platform& platform_;
    const Directory& directory_;
    EventLog& events_;
    std::map<HostPort, SharedPort> ports_;
    std::map<PortId, HostPort> by_id_;
    std::map<PeerId, std::size_t> sockets_;  // by payer
    std::set<HostPort> failed_;
    bool proxy_ready_ = false;
    PortId last_id_ = 0;
    std::uint64_t version_ = 0;
    int ticks_ = 0;
};

}  // namespace circuit::control
