// SPDX-License-Identifier: GPL-2.0-or-later
#include "proxy/guest/circuit_table.hpp"

namespace circuit::proxy {

std::uint32_t CircuitTable::next_bell() {
    assert(context_.limits().circuits.per_vm < CIRCUIT_BELLS);
    if (free_bells_.empty()) {
        free_bells_.push_back(circuits_.size());
        circuits_.emplace_back();
    }
    return free_bells_.back();
}

Result<> CircuitTable::install(Result<std::unique_ptr<Circuit>> circuit,
                               const ResumedCircuit& announcement) {
    if (!circuit) return error_of(circuit);
    const std::uint32_t bell = free_bells_.back();
    free_bells_.pop_back();
    bells_[(*circuit)->id()] = bell;
    circuits_[bell] = std::move(*circuit);
    announcements_.resize(circuits_.size());
    announcements_[bell] = announcement;
    return {};
}

void CircuitTable::enqueue(std::uint32_t bell) {
    if (bell < circuits_.size() && circuits_[bell]) scheduler_.wake(bell);
}

void CircuitTable::serve(std::uint32_t bell) {
    if (circuits_[bell]) conclude(bell, circuits_[bell]->take_turn());
}

void CircuitTable::conclude(std::uint32_t bell, const Result<Turn>& turn) {
    if (turn && *turn == Turn::again) enqueue(bell);
    if (turn && *turn != Turn::finished) return;

    const Error error = turn ? Error() : turn.error();
    const CircuitId id = circuits_[bell]->id();
    const auto farewell = circuits_[bell]->farewell(errno_for_guest(error));
    circuits_[bell].reset();
    scheduler_.forget(bell);
    bells_.erase(id);
    free_bells_.push_back(bell);
    pages_.send(farewell);
    reports_.report_closed(id, error);
}

Circuit::Origin CircuitTable::origin(const circuit_msg_setup& setup, Lease lease,
                                     std::optional<Lease> client) {
    return {link_, context_, resources_, setup, next_bell(), std::move(lease), std::move(client)};
}

std::optional<std::uint32_t> CircuitTable::bell_of(CircuitId id) const {
    const auto bell = bells_.find(id);
    return bell == bells_.end() ? std::nullopt : std::optional(bell->second);
}

void CircuitTable::announce(std::vector<ResumedCircuit>& announcements) const {
    for (const auto& [id, bell] : bells_) announcements.push_back(announcements_[bell]);
}

void CircuitTable::salvage_all() {
    for (auto& circuit : circuits_) {
        if (circuit) circuit->salvage();
        circuit.reset();
    }
}

}  // namespace circuit::proxy
