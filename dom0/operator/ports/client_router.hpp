// SPDX-License-Identifier: GPL-2.0-or-later
// Outside clients of shared ports: which VM gets each.
#pragma once

#include <map>
#include <string>
#include <vector>

#include "operator/admit/admission.hpp"
#include "operator/model/event_log.hpp"
#include "operator/model/model.hpp"
#include "operator/model/platform.hpp"
#include "operator/model/policy_checker.hpp"
#include "operator/ports/on_demand_starts.hpp"
#include "operator/ports/port_table.hpp"

namespace circuit::control {

class ClientRouter {
  public:
    ClientRouter(Platform& platform, Model& model, PolicyChecker& checker, EventLog& events,
                 const PortTable& ports, Admission& admission)
        : platform_(platform),
          model_(model),
          checker_(checker),
          events_(events),
          ports_(ports),
          admission_(admission) {}

    // Puts the call through, holds it, or rejects it.
    void place(Call call);
    // The verdict on a peer that has sent a datagram to a shared port of `vm`. `change` is what
    // made a second judgement necessary.
    [[nodiscard]] policy::Verdict judge_datagram(Check check, PeerId vm,
                                                 const FlowMessage& untrusted_query,
                                                 const char* change);
    // The decision on an open connection of a client; nothing if no share leads there any longer.
    [[nodiscard]] std::optional<policy::Decision> judge_again(const Circuit& circuit);
    // For a client that its VM has refused: the reason, if that is the client's address family.
    [[nodiscard]] std::optional<std::string> family_mismatch(const Circuit& circuit) const;

    void policy_changed();
    void listener_appeared(PeerId vm);
    // Call it once the directory has forgotten the VM.
    void vm_removed(PeerId id, const std::string& name);
    [[nodiscard]] OnDemandStarts& on_demand() { return on_demand_; }
    [[nodiscard]] const OnDemandStarts& on_demand() const { return on_demand_; }

  private:
    struct Candidate {
        std::string name;
        std::optional<PeerId> id;  // if it runs
        Address address;
    };

    [[nodiscard]] Cause strangers() const { return {ports_.proxy(), true}; }
    void place_datagrams(const Call& call, const SharedPort& port);
    [[nodiscard]] std::optional<policy::Objection> objection_to(const Address& client,
                                                                const Address& shared) const;
    [[nodiscard]] std::string addressee(const Call& call, const SharedPort& port) const;
    [[nodiscard]] std::string why_unserved(const Call& call, const SharedPort& port) const;
    [[nodiscard]] std::vector<Candidate> listeners(const Call& call, const SharedPort& port) const;
    [[nodiscard]] std::vector<Candidate> startable(const Call& call, const SharedPort& port);
    [[nodiscard]] Candidate choose(std::vector<Candidate> candidates, const Call& call,
                                   const SharedPort& port);
    void refuse(const Call& call, Cause cause, Event event);

    Platform& platform_;
    Model& model_;
    PolicyChecker& checker_;
    EventLog& events_;
    const PortTable& ports_;
    Admission& admission_;
    OnDemandStarts on_demand_{platform_, model_, events_, ports_};
    std::map<HostPort, std::string> last_chosen_;
    std::map<PeerId, Instant> shunned_until_;
};

}  // namespace circuit::control
