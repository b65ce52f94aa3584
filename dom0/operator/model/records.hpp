// SPDX-License-Identifier: GPL-2.0-or-later
// What the operator remembers about peers, links and circuits.
#pragma once

#include <array>
#include <map>
#include <memory>
#include <optional>
#include <set>
#include <string>
#include <vector>

#include "common/message.hpp"
#include "common/rate.hpp"
#include "operator/model/directory.hpp"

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
    std::uint64_t pauses = 0;
};

[[nodiscard]] inline std::uint64_t Counters::*counter_for(policy::Verdict verdict) {
    if (verdict == policy::Verdict::accept) return &Counters::accepted;
    return verdict == policy::Verdict::reject ? &Counters::rejected : &Counters::dropped;
}

// An outside client, as the proxy has announced it.
struct Call {
    circuit_msg_setup setup{};  // `destination` is the host's address and port
    PortId port = 0;
    std::vector<PeerId> tried;
    bool judged = false;
};

enum class PeerState { absent, connecting, ready, incompatible, quarantined };

// A VM or a proxy, as an end of control channels.
struct Peer {
    PeerState state = PeerState::absent;
    std::string message;
    std::optional<std::uint32_t> abi_version;
    std::uint32_t features = 0;
    std::vector<std::uint8_t> config;  // the latest CONFIG sent
    std::optional<std::uint64_t> usage_request;
    std::optional<std::vector<Address>> saved_addresses;  // as the state file has them
    std::map<CircuitId, CircuitId> renumbered;            // numbers by id, where they differ

    std::map<PeerId, LinkId> links;  // by the other end
    std::map<PeerId, TokenBucket> link_rates;
    std::vector<Call>
        clients_to_retry;  // of a proxy: their VM's link failed before their introduction
    // Only the caller pays for a circuit, so no other VM can use up its allowance. The proxy's
    // calls have an allowance for each VM, which is counted on their link.
    std::size_t open_calls = 0;
    std::size_t closing_calls = 0;
    TokenBucket connects;
    std::optional<policy::RateLimit> connect_rate;  // the one that `connects` has been filled at

    Counters counters;
    LogThrottle log;
    std::map<std::string_view, TokenBucket> limit_events;  // by limit
};

// Each state but the last is named for what the link waits for.
enum class LinkState { ends, offer, attachment, ready };

struct Link {
    struct End {
        PeerId peer = 0;
        std::set<CircuitId> open_calls;
        std::set<CircuitId> closing_calls;  // this end has reported them closed, the other not
    };

    LinkId id = 0;
    LinkState state = LinkState::ends;
    int ticks_left = 0;
    std::size_t calls_untaken = 0;  // by the proxy, as far as it has said
    LinkFacts facts{};              // the latest sent, if the mapper is the proxy
    std::array<End, 2> ends;        // by circuit_side

    [[nodiscard]] PeerId owner() const { return ends[CIRCUIT_OWNER].peer; }
    [[nodiscard]] PeerId mapper() const { return ends[CIRCUIT_MAPPER].peer; }
    [[nodiscard]] bool is_proxied() const { return is_proxy(mapper()); }
    [[nodiscard]] bool leads_to_proxy(PeerId end) const { return is_proxied() && end == mapper(); }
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
    std::uint32_t send_ring = 0;
    std::uint32_t receive_ring = 0;
};

struct Ruling {
    policy::Decision decision;
    // Who would answer: nobody, if the address is for a VM and no running VM has it.
    std::optional<PeerId> callee;
    // DNS names to judge the flow by again, after their answers are forgotten.
    std::vector<std::string> names = {};
};

// The label of a UDP circuit with the proxy, whose peers are judged one by one.
inline constexpr const char* per_peer_rule = "builtin:per-peer";

// Copies the fields of a flow that its caller may choose, so that nothing else reaches the callee.
[[nodiscard]] Result<circuit_msg_setup> check_flow(const circuit_msg_setup& untrusted_setup);

// Held until its link is ready, and forgotten when both ends have reported it closed.
struct Circuit {
    CircuitId number = 0;  // `setup.id`, unless a resumed circuit's id was taken
    circuit_msg_setup setup{};
    PeerId caller = 0;
    PeerId callee = 0;
    Instant created;
    Instant delivered;  // to its callee
    std::string rule;
    std::vector<std::string> names;  // as in Ruling
    std::string congestion;
    policy::Transport transport = policy::Transport::tcp;
    std::unique_ptr<const Call> call;  // if the caller is the proxy
    std::optional<Usage> usage;
    bool introduced = false;  // to its caller
    bool queued = false;      // its callee has yet to hear of it
    bool caller_closed = false;
    bool callee_closed = false;
    bool killed = false;
    bool failure_counted = false;

    [[nodiscard]] bool serves_many_peers() const {
        return (setup.flags & CIRCUIT_SETUP_OUTSIDE) != 0;
    }
    // For an outside client, or toward the outside.
    [[nodiscard]] bool is_inbound() const { return is_proxy(caller); }
    [[nodiscard]] bool is_outbound() const { return is_proxy(callee); }
    [[nodiscard]] bool is_proxied() const { return is_inbound() || is_outbound(); }
    // The end that provides the memory, which is always a VM.
    [[nodiscard]] PeerId owner() const { return is_inbound() ? callee : caller; }
    [[nodiscard]] Endpoint owner_endpoint() const {
        return Endpoint::from_abi(is_inbound() ? setup.destination : setup.source);
    }
};

}  // namespace circuit::control
