// SPDX-License-Identifier: GPL-2.0-or-later
// Tells both ends of an admitted call, or its caller of a refusal, each in its turn.
#pragma once

#include "operator/admit/call_queue.hpp"
#include "operator/model/model.hpp"
#include "operator/model/platform.hpp"
#include "operator/model/reporter.hpp"

namespace circuit::control {

class Introductions final : private CallQueue::Callees {
  public:
    Introductions(Platform& platform, Model& model, Reporter& reporter)
        : platform_(platform), model_(model), reporter_(reporter) {}

    void introduce(Circuit& circuit);
    void reject(PeerId caller, const circuit_msg_setup& setup, int error);
    void unqueue(Circuit& circuit);
    void forget(CircuitId number);

    void on_calls_taken(PeerId from, const circuit_msg_status& untrusted_status);
    // Whether another VM than `id` is making calls, or has a circuit that may be busy.
    [[nodiscard]] bool are_others_waiting(PeerId id) const;
    [[nodiscard]] CallQueue& queue() { return queue_; }

  private:
    [[nodiscard]] bool has_room_for_call(PeerId caller, PeerId callee) override;
    const circuit_msg_setup& deliver_call(CircuitId number) override;
    [[nodiscard]] bool is_anyone_waiting() const override;

    void tell_of(const Circuit& circuit, PeerId end, std::uint16_t type);
    [[nodiscard]] bool has_lasting_circuit(const Link& link) const;

    Platform& platform_;
    Model& model_;
    Reporter& reporter_;
    CallQueue queue_{platform_, reporter_, *this};
    Instant proxies_busy_until_;
};

}  // namespace circuit::control
