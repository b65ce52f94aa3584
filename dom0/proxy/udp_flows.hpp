// SPDX-License-Identifier: GPL-2.0-or-later
// The outside peers of one UDP circuit, with the operator's verdict on each.
#pragma once

#include <list>
#include <map>
#include <optional>
#include <vector>

#include "common/endpoint.hpp"
#include "common/message.hpp"
#include "proxy/host_socket.hpp"
#include "proxy/quota.hpp"

namespace circuit::proxy {

// How a peer's datagrams come and go.
struct UdpPath {
    PortId port = 0;  // zero for the circuit's own socket
    Doorway doorway;

    friend bool operator==(const UdpPath&, const UdpPath&) = default;
};

class UdpFlows {
  public:
    struct Flow {
        Endpoint peer;
        UdpPath path;
        std::optional<FlowVerdict> verdict;  // empty until the first answer
        bool queried = true;                 // an answer is owed
        Lease lease;

        [[nodiscard]] bool is_accepted() const { return verdict == FlowVerdict::accept; }
    };

    explicit UdpFlows(Share& share) : share_(share) {}

    // Also marks the flow as the most recently used.
    [[nodiscard]] Flow* find(const Endpoint& peer);
    // At a limit, the flow that was used least recently makes way. Null if none can.
    [[nodiscard]] Flow* add(const Endpoint& peer, const UdpPath& path);
    // Only one with no answer owed.
    void remove(const Endpoint& peer) { erase(by_peer_.at(peer)); }
    // For when a shared port is no longer ours.
    void remove_all_of(PortId port);
    void move_to_own_socket(PortId port);
    void set_verdict(const Endpoint& peer, FlowVerdict verdict);
    // Forgets the refused peers, and returns the allowed ones, which must be asked about again.
    // They keep their verdict until the answer, so a reload loses no datagram that it allows.
    [[nodiscard]] std::vector<const Flow*> expire();

    [[nodiscard]] std::size_t undecided() const { return undecided_; }

  private:
    using List = std::list<Flow>;
    List::iterator erase(List::iterator flow);

    Share& share_;
    List flows_;  // the least recently used first
    std::map<Endpoint, List::iterator> by_peer_;
    std::size_t undecided_ = 0;
};

}  // namespace circuit::proxy
