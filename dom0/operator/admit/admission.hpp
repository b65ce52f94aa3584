// SPDX-License-Identifier: GPL-2.0-or-later
// New calls: the verdict and the limits. Every connect waits for this path.
#pragma once

#include "operator/admit/introductions.hpp"
#include "operator/admit/link_setup.hpp"
#include "operator/model/circuit_ids.hpp"
#include "operator/model/event_log.hpp"
#include "operator/model/model.hpp"
#include "operator/model/platform.hpp"
#include "operator/model/policy_checker.hpp"
#include "operator/model/reporter.hpp"

namespace circuit::control {

class Admission {
  public:
    Admission(Platform& platform, Model& model, EventLog& events, Reporter& reporter,
              PolicyChecker& checker, CircuitIds& ids, Introductions& introductions,
              LinkSetup& link_setup)
        : platform_(platform),
          model_(model),
          events_(events),
          reporter_(reporter),
          checker_(checker),
          ids_(ids),
          introductions_(introductions),
          link_setup_(link_setup) {}

    // From a guest. `setup` has passed check_flow().
    void on_connect(PeerId from, const circuit_msg_setup& setup);
    // For an outside client that the policy accepts. Makes the circuit, or turns it away at a
    // limit.
    void put_through(const Call& call, PeerId vm, const Endpoint& destination,
                     policy::Decision decision);
    [[nodiscard]] Ruling rule_on(Check check, PeerId caller, const circuit_msg_setup& setup,
                                 const std::vector<std::string>& kept_names = {});

  private:
    [[nodiscard]] std::optional<Error> obstacle(PeerId caller, std::optional<PeerId> callee,
                                                const circuit_msg_setup& setup) const;
    [[nodiscard]] const char* exceeded_limit(PeerId caller, PeerId callee);
    [[nodiscard]] const char* exceeded_link_limit(PeerId caller, PeerId callee);
    void turn_away(PeerId caller, PeerId callee, const circuit_msg_setup& setup, const char* limit);
    void admit(PeerId caller, PeerId callee, const circuit_msg_setup& setup, Ruling ruling,
               std::unique_ptr<const Call> call = {});

    Platform& platform_;
    Model& model_;
    EventLog& events_;
    Reporter& reporter_;
    PolicyChecker& checker_;
    CircuitIds& ids_;
    Introductions& introductions_;
    LinkSetup& link_setup_;
};

}  // namespace circuit::control
