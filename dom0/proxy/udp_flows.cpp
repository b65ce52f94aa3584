// SPDX-License-Identifier: GPL-2.0-or-later
#include "proxy/udp_flows.hpp"

#include <algorithm>

namespace circuit::proxy {

UdpFlows::Flow* UdpFlows::find(const Endpoint& peer) {
    const auto found = by_peer_.find(peer);
    if (found == by_peer_.end()) return nullptr;
    flows_.splice(flows_.end(), flows_, found->second);
    return &*found->second;
}

UdpFlows::Flow* UdpFlows::add(const Endpoint& peer, const UdpPath& path) {
    auto lease = flows_.size() < limits::udp_peers_per_circuit ? share_.take(1) : std::nullopt;
    if (!lease) {
        // Those with an answer owed stay, or the questions in flight would have no bound.
        const auto oldest = std::find_if(flows_.begin(), flows_.end(),
                                         [](const Flow& flow) { return !flow.queried; });
        if (oldest == flows_.end()) return nullptr;
        lease = std::move(oldest->lease);
        erase(oldest);
    }
    ++undecided_;
    by_peer_[peer] =
        flows_.insert(flows_.end(), {peer, path, std::nullopt, true, std::move(*lease)});
    return &flows_.back();
}

void UdpFlows::set_verdict(const Endpoint& peer, FlowVerdict verdict) {
    const auto found = by_peer_.find(peer);
    if (found == by_peer_.end()) return;
    Flow& flow = *found->second;
    if (!flow.verdict) --undecided_;
    flow.verdict = verdict;
    flow.queried = false;
}

void UdpFlows::remove_all_of(PortId port) {
    for (auto flow = flows_.begin(); flow != flows_.end();) {
        flow = flow->path.port == port ? erase(flow) : std::next(flow);
    }
}

void UdpFlows::move_to_own_socket(PortId port) {
    for (Flow& flow : flows_) {
        if (flow.path.port == port) flow.path = {};
    }
}

std::vector<const UdpFlows::Flow*> UdpFlows::expire() {
    std::vector<const Flow*> allowed;
    for (auto flow = flows_.begin(); flow != flows_.end();) {
        // An answer that is still owed will come from the new policy.
        if (!flow->queried && flow->verdict != FlowVerdict::accept) {
            flow = erase(flow);
            continue;
        }
        if (!std::exchange(flow->queried, true)) allowed.push_back(&*flow);
        ++flow;
    }
    return allowed;
}

UdpFlows::List::iterator UdpFlows::erase(List::iterator flow) {
    if (!flow->verdict) --undecided_;
    by_peer_.erase(flow->peer);
    return flows_.erase(flow);
}

}  // namespace circuit::proxy
