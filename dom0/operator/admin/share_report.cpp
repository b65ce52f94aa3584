// SPDX-License-Identifier: GPL-2.0-or-later
#include "operator/admin/share_report.hpp"

#include <fmt/core.h>

#include "circuit/policy/text.hpp"

namespace circuit::control {
namespace {

std::string outdated_module(const Core& core, const policy::Share& share) {
    const Directory& directory = core.directory();
    for (const auto& [id, vm] : directory.vms()) {
        const Peer& peer = core.peer(id);
        if (peer.state == PeerState::ready && (peer.features & CIRCUIT_FEATURE_SHARES) == 0 &&
            directory.policy().share_admits(share, vm.name)) {
            return fmt::format("the module in VM {} cannot serve shared ports; upgrade it",
                               policy::quote(vm.name));
        }
    }
    return {};
}

}  // namespace

std::vector<ShareReport> report_shares(const Core& core) {
    const policy::Policy& policy = core.directory().policy();
    const auto& shares = policy.shares();
    std::vector<ShareReport> reports(shares.size());
    for (const auto& [proxy, uplink] : core.uplinks()) {
        const PortTable& table = uplink.ports;
        for (const auto& [place, port] : table.ports()) {
            ShareReport& report = reports.at(port.share);
            if (port.error != 0 && report.error.empty()) report.error = PortTable::trouble(port);
            for (const PeerId id : table.holders(port)) {
                report.holders.insert({place.endpoint.port, place.protocol,
                                       core.directory().vms().at(id).name,
                                       PortTable::serves(id, port), PortTable::families(id, port)});
            }
        }
    }
    for (std::size_t index = 0; index < shares.size(); ++index) {
        std::string& error = reports[index].error;
        for (const PeerId proxy : proxies_for(policy, shares[index])) {
            if (core.peer(proxy).state == PeerState::ready) continue;
            error = core.describe(proxy) + " is not connected";
        }
        if (error.empty()) error = outdated_module(core, shares[index]);
    }
    return reports;
}

std::vector<std::string> proxy_troubles(const Uplink& uplink) {
    std::vector<std::string> troubles;
    if (auto table = uplink.firewall.trouble(); !table.empty())
        troubles.push_back(std::move(table));
    const PortTable& table = uplink.ports;
    std::set<std::size_t> named;
    for (const auto& [place, port] : table.ports()) {
        if (port.error == 0 || !named.insert(port.share).second) continue;
        troubles.push_back(
            table.share_of(port).location.diagnose(PortTable::trouble(port)).to_string());
    }
    return troubles;
}

}  // namespace circuit::control
