// SPDX-License-Identifier: GPL-2.0-or-later
// What the switchboard remembers about peers, links and circuits.
#pragma once

#include <array>
#include <map>
#include <optional>
#include <set>
#include <string>
#include <vector>

#include "common/message.hpp"
#include "common/rate.hpp"
#include "operator/directory.hpp"

namespace circuit::control {

// docs/admin.md defines these.
struct Counters {
    std::uint64_t accepted = 0;
    std::uint64_t rejected = 0;
    std::uint64_t dropped = 0;
    std::uint64_t refused = 0;
    std::uint64_t limited = 0;
    std::uint64_t violations = 0;
    std::uint64_t datagrams_dropped = 0;
};

enum class PeerState { absent, connecting, ready, incompatible, quarantined };

// A VM or the proxy, as an end of control channels.
struct Peer {
    PeerState state = PeerState::absent;
    std::string message;
    std::optional<std::uint32_t> abi_version;
    std::uint32_t features = 0;
    std::vector<std::uint8_t> config;  // the latest CONFIG sent
    std::optional<std::uint64_t> usage_request;

    std::map<PeerId, LinkId> links;  // by the other end
    std::map<PeerId, TokenBucket> link_rates;
    // Only the caller pays for a circuit, so no other VM can use up its allowance.
    std::size_t open_calls = 0;
    std::size_t closing_calls = 0;

    Counters counters;
    LogThrottle log;
};

// Each state but the last is named for what the link waits for.
enum class LinkState { proxy, offer, attachment, ready };

struct Link {
    struct End {
        PeerId peer = 0;
        std::set<CircuitId> open_calls;
        std::set<CircuitId> closing_calls;  // this end has reported them closed, the other not
    };

    LinkId id = 0;
    LinkState state = LinkState::proxy;
    int ticks_left = 0;
    std::array<End, 2> ends;  // by circuit_side

    [[nodiscard]] PeerId owner() const { return ends[CIRCUIT_OWNER].peer; }
    [[nodiscard]] PeerId mapper() const { return ends[CIRCUIT_MAPPER].peer; }
    [[nodiscard]] End& end_of(PeerId peer) {
        return ends[peer == owner() ? CIRCUIT_OWNER : CIRCUIT_MAPPER];
    }
    [[nodiscard]] PeerId other_than(PeerId peer) const {
        return peer == owner() ? mapper() : owner();
    }
};

// As the caller sees it.
struct Usage {
    std::uint64_t sent = 0;
    std::uint64_t received = 0;
    std::uint32_t ring = 0;
};

// Held until its link is ready, and forgotten when both ends have reported it closed.
struct Circuit {
    circuit_msg_setup setup{};
    PeerId caller = 0;
    PeerId callee = 0;
    Instant created;
    std::string rule;
    std::optional<Usage> usage;
    bool introduced = false;
    bool caller_closed = false;
    bool callee_closed = false;
    bool killed = false;
    bool failure_counted = false;

    [[nodiscard]] bool serves_many_peers() const {
        return (setup.flags & CIRCUIT_SETUP_OUTSIDE) != 0;
    }
};

}  // namespace circuit::control
