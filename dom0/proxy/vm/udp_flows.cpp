// SPDX-License-Identifier: GPL-2.0-or-later
#include "proxy/vm/udp_flows.hpp"

#include <algorithm>

namespace circuit::proxy {

void UdpTables::age() {
    ++age_;
    for (const auto& [size, table] : std::set(by_size_)) table->forget_idle();
}

UdpFlows::~UdpFlows() {
    tables_.undecided_ -= undecided_;
    tables_.by_size_.erase({flows_.size(), this});
}

UdpFlows::Flow* UdpFlows::find(const Endpoint& peer) {
    const auto found = by_peer_.find(peer);
    if (found == by_peer_.end()) return nullptr;
    flows_.splice(flows_.end(), flows_, found->second);
    found->second->used_in_age = tables_.age_;
    return &*found->second;
}

UdpFlows::Flow* UdpFlows::add(const Endpoint& peer, const std::optional<UdpPath>& path) {
    auto lease = tables_.quota_.take(1);
    if (!lease && !tables_.empty()) lease = tables_.by_size_.rbegin()->second->evict();
    if (!lease) lease = evict();
    if (!lease) return nullptr;
    ++undecided_;
    ++tables_.undecided_;
    by_peer_[peer] = flows_.insert(
        flows_.end(), {peer, path, std::nullopt, true, tables_.age_, std::move(*lease)});
    note_size(flows_.size() - 1);
    return &flows_.back();
}

// Those with an answer owed stay, or the questions in flight would have no bound.
std::optional<Lease> UdpFlows::evict() {
    const auto oldest = std::ranges::find(flows_, false, &Flow::queried);
    if (oldest == flows_.end()) return std::nullopt;
    Lease lease = std::move(oldest->lease);
    erase(oldest);
    return lease;
}

void UdpFlows::forget_idle() {
    auto flow = flows_.begin();
    while (flow != flows_.end() && tables_.age_ - flow->used_in_age > UdpTables::ages_kept) {
        flow = flow->queried ? std::next(flow) : erase(flow);
    }
}

void UdpFlows::set_verdict(const Endpoint& peer, FlowVerdict verdict) {
    const auto found = by_peer_.find(peer);
    if (found == by_peer_.end()) return;
    Flow& flow = *found->second;
    if (!flow.verdict) count_decided();
    flow.verdict = verdict;
    flow.queried = false;
}

void UdpFlows::remove_all_of(PortId port) {
    for (auto flow = flows_.begin(); flow != flows_.end();) {
        flow = flow->path && flow->path->port == port ? erase(flow) : std::next(flow);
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
    if (!flow->verdict) count_decided();
    by_peer_.erase(flow->peer);
    const auto next = flows_.erase(flow);
    note_size(flows_.size() + 1);
    return next;
}

void UdpFlows::note_size(std::size_t before) {
    tables_.by_size_.erase({before, this});
    if (!flows_.empty()) tables_.by_size_.emplace(flows_.size(), this);
}

void UdpFlows::count_decided() {
    --undecided_;
    --tables_.undecided_;
}

}  // namespace circuit::proxy
