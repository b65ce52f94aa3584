// SPDX-License-Identifier: GPL-2.0-or-later
// The proxy's questions about open circuits: new UDP peers, and DNS answers.
#pragma once

#include "operator/model/event_log.hpp"
#include "operator/model/model.hpp"
#include "operator/model/platform.hpp"
#include "operator/model/policy_checker.hpp"
#include "operator/ports/uplinks.hpp"

namespace circuit::control {

class ProxyQueries {
  public:
    ProxyQueries(Platform& platform, Model& model, EventLog& events, PolicyChecker& checker,
                 Uplinks& uplinks)
        : platform_(platform),
          model_(model),
          events_(events),
          checker_(checker),
          uplinks_(uplinks) {}

    // msg_flow_query or msg_dns_answer.
    [[nodiscard]] Result<> answer(PeerId from, const Message& untrusted_message);

  private:
    void on_flow_query(PeerId from, const FlowMessage& untrusted_query);
    [[nodiscard]] FlowVerdict judge_peer(Check check, const Circuit& circuit, const Endpoint& peer);
    [[nodiscard]] Result<> on_dns_answer(PeerId from, const Message& untrusted_message);
    [[nodiscard]] Address source_toward(const Circuit& circuit, const Address& peer) const;

    Platform& platform_;
    Model& model_;
    EventLog& events_;
    PolicyChecker& checker_;
    Uplinks& uplinks_;
};

}  // namespace circuit::control
