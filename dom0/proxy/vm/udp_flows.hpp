// SPDX-License-Identifier: GPL-2.0-or-later
// The outside peers of one UDP circuit, with the operator's verdict on each.
#pragma once

#include <list>
#include <map>
#include <optional>
#include <set>
#include <vector>

#include "common/endpoint.hpp"
#include "common/message.hpp"
#include "proxy/base/quota.hpp"
#include "proxy/host/udp_socket.hpp"

namespace circuit::proxy {

// How a peer's datagrams come and go.
struct UdpPath {
    PortId port = 0;  // zero for the circuit's own socket
    LocalAddress local;

    friend bool operator==(const UdpPath&, const UdpPath&) = default;
};

class UdpFlows;

// All of one VM's tables of peers, or of clients. Must outlive them.
class UdpTables {
  public:
    // A flow is forgotten when this many whole ages have passed without a datagram.
    static constexpr int ages_kept = 5;

    UdpTables(Pool& pool, LimitsReached& reached) : quota_(pool, reached) {}

    void age();
    [[nodiscard]] bool empty() const { return by_size_.empty(); }
    [[nodiscard]] std::size_t undecided() const { return undecided_; }

  private:
    friend class UdpFlows;

    Quota quota_;
    std::set<std::pair<std::size_t, UdpFlows*>> by_size_;  // those that are not empty
    std::size_t undecided_ = 0;
    std::uint64_t age_ = 0;
};

class UdpFlows {
  public:
    struct Flow {
        Endpoint peer;
        std::optional<UdpPath> path;         // only a client is tied to one
        std::optional<FlowVerdict> verdict;  // empty until the first answer
        bool queried = true;                 // an answer is owed
        std::uint64_t used_in_age = 0;
        Lease lease;

        [[nodiscard]] bool is_accepted() const { return verdict == FlowVerdict::accept; }
    };

    explicit UdpFlows(UdpTables& tables) : tables_(tables) {}
    ~UdpFlows();
    UdpFlows(const UdpFlows&) = delete;
    UdpFlows& operator=(const UdpFlows&) = delete;

    // Also marks the flow as the most recently used.
    [[nodiscard]] Flow* find(const Endpoint& peer);
    // At the limit, the least recent flow of the VM's largest table makes way. Null if none can.
    [[nodiscard]] Flow* add(const Endpoint& peer, const std::optional<UdpPath>& path = {});
    // Only one with no answer owed.
    void remove(const Endpoint& peer) { erase(by_peer_.at(peer)); }
    // For when a shared port is no longer ours.
    void remove_all_of(PortId port);
    void set_verdict(const Endpoint& peer, FlowVerdict verdict);
    // Forgets the refused peers, and returns the allowed ones, which must be asked about again.
    // They keep their verdict until the answer, so a reload loses no datagram that it allows.
    [[nodiscard]] std::vector<const Flow*> expire();

    [[nodiscard]] std::size_t undecided() const { return undecided_; }

  private:
    friend class UdpTables;
    using List = std::list<Flow>;

    List::iterator erase(List::iterator flow);
    [[nodiscard]] std::optional<Lease> evict();
    void forget_idle();
    void note_size(std::size_t before);
    void count_decided();

    UdpTables& tables_;
    List flows_;  // the least recently used first
    std::map<Endpoint, List::iterator> by_peer_;
    std::size_t undecided_ = 0;
};

}  // namespace circuit::proxy
