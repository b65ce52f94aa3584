// SPDX-License-Identifier: GPL-2.0-or-later
#include "operator/resume/snapshots.hpp"

#include <algorithm>

namespace circuit::control {
namespace {

SavedVm saved_form(PeerId id, const Vm& vm) { return {id, vm.domid, vm.name, vm.addresses}; }

}  // namespace

std::vector<SavedRecord> Snapshots::snapshot() const {
    std::vector<SavedRecord> records{ids_.saved()};
    for (const auto& [id, vm] : model_.directory.vms()) records.emplace_back(saved_form(id, vm));
    for (const auto& [id, peer] : model_.peers) {
        if (peer.state == PeerState::ready || model_.announcements.awaits(id)) {
            records.emplace_back(SavedChannel{id, true});
        }
    }
    for (const auto& [proxy, uplink] : uplinks_.all()) uplink.claims.save(records);
    checker_.save(records);
    return records;
}

void Snapshots::restore(const std::vector<SavedRecord>& records) {
    assert(model_.directory.vms().empty());
    PeerId last_generation = 0;
    CircuitId last_circuit = 0;
    std::map<PeerId, SavedVm> vms;
    std::map<PeerId, bool> channels;
    for (const SavedRecord& record : records) {
        if (const auto* ids = std::get_if<SavedIds>(&record)) {
            last_generation = std::max(last_generation, ids->generation);
            last_circuit = std::max(last_circuit, ids->circuit);
        } else if (const auto* vm = std::get_if<SavedVm>(&record)) {
            last_generation = std::max(last_generation, vm->generation);
            vms[vm->generation] = *vm;
        } else if (const auto* departure = std::get_if<SavedDeparture>(&record)) {
            vms.erase(departure->generation);
        } else if (const auto* channel = std::get_if<SavedChannel>(&record)) {
            channels[channel->peer] = channel->open;
        }
    }
    ids_.restore(last_circuit);

    std::map<PeerId, Vm> known;
    std::set<std::uint16_t> domids;
    for (auto& [id, saved] : vms) {
        if (!domids.insert(saved.domid).second) continue;
        known[id] = {saved.domid, std::move(saved.name), {}, std::move(saved.addresses), {}};
        model_.peers[id];
    }
    model_.directory.restore(std::move(known), last_generation);
    uplinks_.tables_changed();
    for (const auto& [id, peer] : model_.peers) {
        if (!channels[id] || !model_.directory.domain_of(id)) continue;
        model_.announcements.expect(id);
        if (!is_proxy(id)) uplinks_.of_vm(id).claims.expect_guest(id);
    }
    for (const SavedRecord& record : records) {
        const auto* claim = std::get_if<SavedClaim>(&record);
        if (claim != nullptr && model_.directory.vms().contains(claim->vm))
            uplinks_.of_vm(claim->vm).claims.restore(*claim);
        if (const auto* name = std::get_if<SavedName>(&record)) checker_.restore(*name);
    }
}

void Snapshots::remember_vms() {
    for (const auto& [id, vm] : model_.directory.vms()) {
        if (std::exchange(model_.peers.at(id).saved_addresses, vm.addresses) != vm.addresses) {
            platform_.remember(saved_form(id, vm));
        }
    }
}

}  // namespace circuit::control
