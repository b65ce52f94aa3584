// SPDX-License-Identifier: GPL-2.0-or-later
// What happened lately and why, for "circuit-admin events" and the journal.
#pragma once

#include <deque>
#include <map>
#include <optional>
#include <string>

#include "operator/model/platform.hpp"

namespace circuit::control {

// docs/admin.md defines these.
enum class EventKind {
    accept,
    reject,
    drop,
    refuse,
    limit,
    reset,
    start,
    start_failed,
    reload,
    reload_failed,
    violation,
};

[[nodiscard]] const char* to_string(EventKind kind);

struct Party {
    std::string vm;                    // empty if this end is not a VM
    std::optional<Endpoint> endpoint;  // absent for the many peers of a UDP circuit
};

struct Parties {
    Protocol protocol = Protocol::tcp;
    Party from;
    Party to;
};

struct Event {
    EventKind kind = EventKind::refuse;
    std::string vm = {};
    std::optional<Parties> flow = {};
    std::string rule = {};
    std::string message = {};
    bool to_journal = false;

    // The log fills these in.
    std::uint64_t sequence = 0;
    WallTime time = {};
    std::uint64_t suppressed = 0;
};

// Whose rate an event counts against. A VM's clients have their own, so that they cannot drown
// what the VM itself does.
struct Cause {
    PeerId peer = proxy_peer;
    bool by_client = false;
};

// Whether a verdict is an event: every refusal is, and an acceptance if its rule logs.
[[nodiscard]] inline bool is_noteworthy(const policy::Decision& decision) {
    return decision.log || decision.verdict != policy::Verdict::accept;
}
[[nodiscard]] Event verdict_event(const policy::Decision& decision, Parties flow);
// It is about the caller, or else about the callee.
[[nodiscard]] Event flow_event(EventKind kind, Parties flow, std::string message,
                               std::string rule = {});

class EventLog {
  public:
    explicit EventLog(Platform& platform) : platform_(platform) {}

    void add(Cause cause, Event event);
    // For what no peer can cause at will.
    void add_unlimited(Event event);
    void remove_vm(PeerId id);

    [[nodiscard]] const std::deque<Event>& backlog() const { return backlog_; }
    [[nodiscard]] std::uint64_t last_sequence() const { return last_sequence_; }

  private:
    struct Throttle {
        TokenBucket bucket;
        std::uint64_t suppressed = 0;

        // How many were turned away since the last that passed; nothing if this one is too.
        [[nodiscard]] std::optional<std::uint64_t> pass(const Rate& rate, Instant now);
    };
    struct Throttles {
        Throttle events;
        Throttle journal;
    };

    void write_to_journal(const Event& event, std::uint64_t suppressed);
    void append(Event event);

    Platform& platform_;
    std::map<std::pair<PeerId, bool>, Throttles> throttles_;
    std::deque<Event> backlog_;
    std::uint64_t last_sequence_ = 0;
};

}  // namespace circuit::control
