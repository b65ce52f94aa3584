// SPDX-License-Identifier: GPL-2.0-or-later
// Outside clients of shared ports: which VM gets each, and starting a VM that is not there.
#pragma once

#include <map>
#include <string>
#include <vector>

#include "operator/port_book.hpp"
#include "operator/records.hpp"

namespace circuit::control {

class Reception {
  public:
    // What the reception needs of the switchboard.
    class Lines {
      public:
        virtual ~Lines() = default;

        [[nodiscard]] virtual bool has_room_for_client(PeerId vm) const = 0;
        // Makes the circuit, or turns the client away at a limit.
        virtual void put_through(const Call& call, PeerId vm, const Endpoint& destination,
                                 policy::Decision decision) = 0;
        virtual void count_client(PeerId proxy, std::uint64_t Counters::*counter) = 0;
    };

    Reception(Outlet& outlet, const Directory& directory, Judge& judge, EventLog& events,
              const PortBook& ports, Lines& lines)
        : outlet_(outlet),
          directory_(directory),
          judge_(judge),
          events_(events),
          ports_(ports),
          lines_(lines) {}

    // Puts the call through, holds it, or rejects it.
    void place(Call call);
    // The verdict on a peer that has sent a datagram to a shared port of `vm`. `change` is what
    // made a second judgement necessary.
    [[nodiscard]] policy::Verdict judge_datagram(Occasion occasion, PeerId vm,
                                                 const FlowMessage& untrusted_query,
                                                 const char* change);
    // The decision on an open connection of a client; nothing if no share leads there any longer.
    [[nodiscard]] std::optional<policy::Decision> judge_again(const Circuit& circuit);
    // For a client that its VM has refused: the reason, if that is the client's address family.
    [[nodiscard]] std::optional<std::string> family_mismatch(const Circuit& circuit) const;

    void abandon(std::uint64_t untrusted_cookie);
    void proxy_lost() { held_.clear(); }
    void policy_changed();
    void listener_appeared(PeerId vm);
    // Call it once the directory has forgotten the VM.
    void vm_removed(PeerId id, const std::string& name);
    // `failure` is empty if the unit succeeded.
    void start_ended(const std::string& name, const std::string& failure);

    [[nodiscard]] bool needs_ticks() const { return !starts_.empty() || !held_.empty(); }
    void tick();

  private:
    struct Candidate {
        std::string name;
        std::optional<PeerId> id;  // if it runs
        Address address;
    };
    struct Held {
        Call call;
        Parties flow;  // to the VM that it waits for
    };
    struct Start {
        bool unit_running = true;
        int ticks_left = 0;
    };

    [[nodiscard]] Cause strangers() const { return {ports_.proxy(), true}; }
    void place_datagrams(const Call& call, const SharedPort& port);
    [[nodiscard]] std::optional<policy::Objection> objection_to(const Address& client,
                                                                const Address& shared) const;
    [[nodiscard]] std::string addressee(const Call& call, const SharedPort& port) const;
    [[nodiscard]] std::string why_unserved(const Call& call, const SharedPort& port) const;
    [[nodiscard]] std::vector<Candidate> listeners(const Call& call, const SharedPort& port) const;
    [[nodiscard]] std::vector<Candidate> sleepers(const Call& call, const SharedPort& port);
    [[nodiscard]] Candidate choose(std::vector<Candidate> candidates, const Call& call,
                                   const SharedPort& port);
    void refuse(const Call& call, Cause cause, Event event);

    // reception_start.cpp
    void hold(Call call, const Candidate& vm, Parties flow);
    // Returns why the VM cannot be started, or nothing.
    [[nodiscard]] std::string start(const std::string& name, const Parties& flow);
    [[nodiscard]] std::vector<Held> take_held(const std::function<bool(const Held&)>& wanted);
    void fail_start(const std::string& name, const std::string& why);

    Outlet& outlet_;
    const Directory& directory_;
    Judge& judge_;
    EventLog& events_;
    const PortBook& ports_;
    Lines& lines_;

    std::map<HostPort, std::string> last_chosen_;
    std::map<PeerId, Instant> shunned_until_;
    std::vector<Held> held_;  // oldest first
    std::map<std::string, Start> starts_;
    std::map<std::string, TokenBucket> start_rates_;  // by names from the policy
    TokenBucket all_starts_;
};

}  // namespace circuit::control
