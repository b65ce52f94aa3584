// SPDX-License-Identifier: GPL-2.0-or-later
#include "operator/circuits/review.hpp"

namespace circuit::control {

std::size_t Review::judge_again(const char* change, std::optional<PeerId> proxy) {
    model_.latest_change = change;
    std::size_t killed = 0;
    std::vector<CircuitId> refused_while_held;
    for (auto& [id, circuit] : model_.circuits) {
        if (circuit.killed || (proxy && circuit.caller != proxy && circuit.callee != proxy))
            continue;
        auto decision = judge_again(circuit).value_or(Ruling()).decision;
        if (decision.verdict == policy::Verdict::accept) {
            circuit.rule = std::move(decision.rule);
        } else if (circuit.introduced) {
            closing_.kill(circuit, change, std::move(decision.rule));
            ++killed;
        } else {
            reporter_.report(circuit, EventKind::reject, change, std::move(decision.rule));
            if (decision.verdict != policy::Verdict::drop || circuit.call) {
                introductions_.reject(circuit.caller, circuit.setup, ECONNREFUSED);
            }
            refused_while_held.push_back(id);
        }
    }
    for (const CircuitId id : refused_while_held) introductions_.forget(id);
    for (auto& [id, uplink] : uplinks_.all()) {
        if (proxy && id != proxy) continue;
        uplink.clients.policy_changed();
        if (model_.peers.at(id).state == PeerState::ready)
            platform_.send_message(id, make_status(msg_flows_stale, 0));
    }
    return killed;
}

// Nothing if the circuit's addresses no longer lead to its ends.
std::optional<Ruling> Review::judge_again(const Circuit& circuit) {
    if (model_.directory.holder_of(circuit.owner_endpoint().address) != circuit.owner()) {
        return std::nullopt;
    }
    if (circuit.serves_many_peers()) {
        if (!circuit.is_proxied()) return std::nullopt;
        return Ruling{{policy::Verdict::accept, per_peer_rule}, circuit.callee};
    }
    if (circuit.call) {
        auto decision = uplinks_.of_vm(circuit.callee).clients.judge_again(circuit);
        if (!decision) return std::nullopt;
        return Ruling{std::move(*decision), circuit.callee};
    }
    Ruling ruling = admission_.rule_on(Check::again, circuit.caller, circuit.setup, circuit.names);
    if (ruling.callee != circuit.callee) return std::nullopt;
    return ruling;
}

}  // namespace circuit::control
