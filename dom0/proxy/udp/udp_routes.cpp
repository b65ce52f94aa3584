// SPDX-License-Identifier: GPL-2.0-or-later
#include "proxy/udp/udp_routes.hpp"

#include <algorithm>

namespace circuit::proxy {

UdpRoutes* UdpRoutes::reader_of(const UdpGroup& group, const UdpPort& port) {
    const auto reader =
        std::find_if(group.members.rbegin(), group.members.rend(), [&](const UdpRoutes* member) {
            return member->guest_.address.is_v4() == port.local().address.is_v4() &&
                   !member->circuit_.is_draining() && !member->port_lost_;
        });
    return reader == group.members.rend() ? nullptr : *reader;
}

UdpPort* UdpRoutes::port_for(const UdpPath& path, const Endpoint& peer) {
    if (path.port == 0) return own_port_.get();
    for (UdpPort* port : group_->ports) {
        if (port->id() == path.port && port->local().address.is_v4() == peer.address.is_v4()) {
            return port;
        }
    }
    return nullptr;
}

UdpPath UdpRoutes::path_of(const UdpFlows::Flow& flow) const {
    if (flow.path) return *flow.path;
    for (const UdpPort* port : group_->ports) {
        if (port->local().address.is_v4() == flow.peer.address.is_v4()) return {port->id(), {}};
    }
    return {};
}

// A guest may answer on another circuit of its port than the one that brought the question.
const UdpFlows::Flow* UdpRoutes::accepted_client(const Endpoint& peer) {
    for (UdpRoutes* member : group_->members) {
        const UdpFlows::Flow* client = member->clients_.find(peer);
        if (client != nullptr && client->is_accepted()) return client;
    }
    return nullptr;
}

// The circuit that was allowed to send to `peer`. Its own socket may have been the source before
// the port was shared.
UdpRoutes* UdpRoutes::asker_of(const Endpoint& peer, PortId port) {
    for (UdpRoutes* member : group_->members) {
        if (port == 0 && member != this) continue;
        const UdpFlows::Flow* flow = member->peers_.find(peer);
        if (flow != nullptr && flow->is_accepted() && (port == 0 || path_of(*flow).port == port))
            return member;
    }
    return nullptr;
}

// In turn, so that a flood at one port leaves the others their share.
UdpPort* UdpRoutes::next_with_input() {
    const auto& shared = group_->ports;
    for (std::size_t tried = 0; tried <= shared.size(); ++tried) {
        last_read_ = (last_read_ + 1) % (shared.size() + 1);
        const bool own = last_read_ == shared.size();
        UdpPort* port = own ? own_port_.get() : shared[last_read_];
        if (port->has_input() && (own || reader_of(*group_, *port) == this)) return port;
    }
    return nullptr;
}

const UdpFlows::Flow* UdpRoutes::add_peer(const Endpoint& peer) {
    const UdpFlows::Flow* flow = peers_.add(peer);
    if (flow != nullptr) query(*flow, 0);
    circuit_.resources()->start_ageing();
    return flow;
}

const UdpFlows::Flow* UdpRoutes::add_client(const Endpoint& peer, const UdpPath& path) {
    VmResources& resources = *circuit_.resources();
    if (clients_.undecided() != 0 &&
        resources.udp_clients.undecided() >= limits::open_client_questions) {
        resources.reached.note(ProxyLimit::udp_clients);
        return nullptr;
    }
    const UdpFlows::Flow* flow = clients_.add(peer, path);
    if (flow != nullptr) query(*flow, flow_inbound);
    circuit_.resources()->start_ageing();
    return flow;
}

void UdpRoutes::on_verdict(const FlowMessage& answer) {
    const Endpoint peer = Endpoint::from_abi(answer.peer);
    if ((answer.flags & flow_inbound) == 0) {
        peers_.set_verdict(peer, answer.verdict);
        was_refused_ = answer.verdict != FlowVerdict::accept;
    } else if (const auto* client = clients_.find(peer);
               client != nullptr && path_of(*client).port == answer.port) {
        clients_.set_verdict(peer, answer.verdict);
    }
    circuit_.wake();
}

void UdpRoutes::expire_verdicts() {
    for (const UdpFlows::Flow* flow : peers_.expire()) query(*flow, flow_again);
    for (const UdpFlows::Flow* flow : clients_.expire()) query(*flow, flow_again | flow_inbound);
}

void UdpRoutes::on_port_lost(PortId port) {
    clients_.remove_all_of(port);
    port_lost_ |= port == called_for_;
    circuit_.wake();
}

void UdpRoutes::query(const UdpFlows::Flow& flow, std::uint32_t flags) {
    auto query = make_message<FlowMessage>(msg_flow_query);
    query.id = circuit_.id();
    query.link = circuit_.link_id();
    query.peer = flow.peer.to_abi();
    query.flags = flags;
    const UdpPath path = path_of(flow);
    const UdpPort* port = port_for(path, flow.peer);
    if ((flags & flow_inbound) != 0 && port != nullptr) {
        query.port = port->id();
        query.local = Endpoint{path.local.address, port->local().port}.to_abi();
    }
    circuit_.context().tell(bytes_of(query));
}

UdpRoutes::UdpRoutes(Circuit& circuit, const Endpoint& guest, PortId called_for)
    : circuit_(circuit),
      called_for_(called_for),
      guest_(guest),
      peers_(circuit.resources()->udp_peers),
      clients_(circuit.resources()->udp_clients) {}

UdpRoutes::~UdpRoutes() {
    if (!group_) return;
    std::erase(group_->members, this);
    // What waits at a shared port has been announced already, and now needs another reader.
    for (const UdpPort* port : group_->ports) circuit_.context().wake_port(port->id());
}

Result<> UdpRoutes::start(UdpSocket socket) {
    Context& context = circuit_.context();
    auto port =
        UdpPort::watch(context.loop(), std::move(socket), 0, {}, [this] { circuit_.wake(); });
    if (!port) return error_of(port);
    own_port_ = std::move(*port);

    // Without the link's facts we cannot tell whose it is, so it shares with nobody.
    const VmId vm = circuit_.link().facts().vm;
    group_ = vm != 0 ? context.udp_groups().of(vm, guest_.port) : std::make_shared<UdpGroup>();
    if (group_->members.size() >= limits::udp_circuits_per_guest_port) {
        return failure("reached the limit on UDP circuits from one port", ENOBUFS);
    }
    group_->members.push_back(this);
    if (called_for_ != 0 && port_for({called_for_, {}}, guest_) == nullptr) {
        return failure("the port is no longer this VM's", ECONNRESET);
    }
    return {};
}

void UdpRoutes::charge_backlog() {
    own_port_->charge_backlog(circuit_.resources());
    for (UdpPort* port : group_->ports) port->charge_backlog(circuit_.resources());
}

std::uint64_t UdpRoutes::take_overflows() {
    std::uint64_t overflows = own_port_->take_overflows();
    for (UdpPort* port : group_->ports) overflows += port->take_overflows();
    return overflows;
}

}  // namespace circuit::proxy
