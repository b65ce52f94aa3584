// SPDX-License-Identifier: GPL-2.0-or-later
#include "operator/circuits/usage_reports.hpp"

#include <algorithm>

namespace circuit::control {
namespace {

// The proxy's figures are better than a guest's word.
PeerId usage_reporter(const Circuit& circuit) {
    return circuit.is_outbound() ? circuit.callee : circuit.caller;
}

}  // namespace

void UsageReports::request() {
    ++last_usage_request_;
    for (auto& [id, peer] : model_.peers) peer.usage_request.reset();
    const auto ask = [&](PeerId reporter) {
        Peer& peer = model_.peers.at(reporter);
        if (peer.usage_request || peer.state != PeerState::ready) return;
        peer.usage_request = last_usage_request_;
        platform_.send_message(reporter,
                               make_status(CIRCUIT_MSG_USAGE_REQUEST, last_usage_request_));
    };
    for (auto& [id, circuit] : model_.circuits) {
        circuit.usage.reset();
        if (circuit.introduced) ask(usage_reporter(circuit));
    }
    for (const auto& [proxy, uplink] : uplinks_.all()) {
        if (uplink.firewall.has_counters()) ask(proxy);
    }
}

bool UsageReports::is_complete() const {
    return std::none_of(model_.peers.begin(), model_.peers.end(),
                        [](const auto& peer) { return peer.second.usage_request.has_value(); });
}

void UsageReports::on_usage(PeerId from, const circuit_msg_usage& untrusted_usage) {
    Circuit* circuit = model_.circuit_of(from, untrusted_usage.id);
    if (circuit == nullptr || usage_reporter(*circuit) != from) return;
    Usage usage{untrusted_usage.sent, untrusted_usage.received, untrusted_usage.send_ring,
                untrusted_usage.receive_ring};
    if (from != circuit->caller) {
        std::swap(usage.sent, usage.received);
        std::swap(usage.send_ring, usage.receive_ring);
    }
    if (!std::exchange(circuit->usage, usage)) ++model_.progress;
}

void UsageReports::on_usage_end(PeerId from, std::uint64_t untrusted_request) {
    Peer& peer = model_.peers.at(from);
    if (peer.usage_request == untrusted_request) peer.usage_request.reset();
}

}  // namespace circuit::control
