// SPDX-License-Identifier: GPL-2.0-or-later
#include "proxy/udp_circuit.hpp"

#include <algorithm>

#include "proxy/guest_link.hpp"

namespace circuit::proxy {

Result<std::unique_ptr<Circuit>> UdpCircuit::open(Origin origin, PortId called_for) {
    GuestLink& link = origin.link;
    auto lease = link.account()->udp_circuits.take(1);
    if (!lease) return failure("reached the limit on UDP circuits", ENOBUFS);
    auto socket = UdpSocket::open();
    if (!socket) return error_of(socket);

    const circuit_msg_setup setup = origin.setup;
    auto circuit = std::make_unique<UdpCircuit>(std::move(origin), std::move(*lease), called_for);
    circuit->guest_ = Endpoint::from_abi(called_for != 0 ? setup.destination : setup.source);
    auto port = UdpPort::watch(link.context().loop(), std::move(*socket), 0, {},
                               [self = circuit.get()] { self->wake(); });
    if (!port) return error_of(port);
    circuit->own_port_ = std::move(*port);
    circuit->set_options(setup.options);

    // Without the link's facts we cannot tell whose it is, so it shares with nobody.
    const VmId vm = link.facts().vm;
    circuit->group_ = vm != 0 ? link.context().udp_groups().of(vm, circuit->guest_.port)
                              : std::make_shared<UdpGroup>();
    UdpGroup& group = *circuit->group_;
    if (group.circuits.size() >= limits::udp_circuits_per_guest_port) {
        return failure("reached the limit on UDP circuits from one port", ENOBUFS);
    }
    group.circuits.push_back(circuit.get());

    if (called_for != 0) {
        if (circuit->port_for({called_for, {}}, circuit->guest_) == nullptr) {
            return failure("the port is no longer this VM's", ECONNRESET);
        }
        return circuit;
    }
    circuit->accept();
    // The answer is then here by the time that the first datagram is.
    const Endpoint first = Endpoint::from_abi(setup.destination);
    if (circuit->accepted_client(first) == nullptr) circuit->add_peer(first);
    return circuit;
}

UdpCircuit::UdpCircuit(Origin origin, Lease port, PortId called_for)
    : Circuit(std::move(origin)),
      port_lease_(std::move(port)),
      called_for_(called_for),
      peers_(link().account()->udp_peers),
      clients_(link().account()->udp_clients),
      from_guest_(link().account()->buffered_bytes, effects_),
      to_guest_(link().account()->buffered_bytes, effects_) {}

UdpCircuit::~UdpCircuit() {
    if (!group_) return;
    std::erase(group_->circuits, this);
    // What waits at a shared port has been announced already, and now needs another reader.
    for (const UdpPort* port : group_->ports) link().context().wake_port(port->id());
}

UdpCircuit* UdpCircuit::reader_of(const UdpGroup& group, const UdpPort& port) {
    const auto reader = std::find_if(
        group.circuits.rbegin(), group.circuits.rend(), [&](const UdpCircuit* circuit) {
            return circuit->guest_.address.is_v4() == port.local().address.is_v4() &&
                   !circuit->is_draining() && !circuit->port_lost_;
        });
    return reader == group.circuits.rend() ? nullptr : *reader;
}

UdpPort* UdpCircuit::port_for(const UdpPath& path, const Endpoint& peer) {
    if (path.port == 0) return own_port_.get();
    for (UdpPort* port : group_->ports) {
        if (port->id() == path.port && port->local().address.is_v4() == peer.address.is_v4()) {
            return port;
        }
    }
    return nullptr;
}

UdpPath UdpCircuit::path_of(const UdpFlows::Flow& flow) const {
    if (flow.path) return *flow.path;
    for (const UdpPort* port : group_->ports) {
        if (port->local().address.is_v4() == flow.peer.address.is_v4()) return {port->id(), {}};
    }
    return {};
}

void UdpCircuit::set_options(const circuit_options& untrusted_options) {
    options_ = untrusted_options;
}

const UdpFlows::Flow* UdpCircuit::add_peer(const Endpoint& peer) {
    const UdpFlows::Flow* flow = peers_.add(peer);
    if (flow != nullptr) query(*flow, 0);
    link().start_ageing();
    return flow;
}

const UdpFlows::Flow* UdpCircuit::add_client(const Endpoint& peer, const UdpPath& path) {
    Account& account = *link().account();
    if (clients_.undecided() != 0 &&
        account.udp_clients.undecided() >= limits::open_client_questions) {
        account.reached.note(ProxyLimit::udp_clients);
        return nullptr;
    }
    const UdpFlows::Flow* flow = clients_.add(peer, path);
    if (flow != nullptr) query(*flow, flow_inbound);
    link().start_ageing();
    return flow;
}

void UdpCircuit::query(const UdpFlows::Flow& flow, std::uint32_t flags) {
    auto query = make_message<FlowMessage>(msg_flow_query);
    query.id = id();
    query.link = link().id();
    query.peer = flow.peer.to_abi();
    query.flags = flags;
    const UdpPath path = path_of(flow);
    const UdpPort* port = port_for(path, flow.peer);
    if ((flags & flow_inbound) != 0 && port != nullptr) {
        query.port = port->id();
        query.local = Endpoint{path.doorway.address, port->local().port}.to_abi();
    }
    link().context().tell(bytes_of(query));
}

void UdpCircuit::on_verdict(const FlowMessage& answer) {
    const Endpoint peer = Endpoint::from_abi(answer.peer);
    if ((answer.flags & flow_inbound) == 0) {
        peers_.set_verdict(peer, answer.verdict);
        was_refused_ = answer.verdict != FlowVerdict::accept;
    } else if (const auto* client = clients_.find(peer);
               client != nullptr && path_of(*client).port == answer.port) {
        clients_.set_verdict(peer, answer.verdict);
    }
    wake();
}

void UdpCircuit::expire_verdicts() {
    for (const UdpFlows::Flow* flow : peers_.expire()) query(*flow, flow_again);
    for (const UdpFlows::Flow* flow : clients_.expire()) query(*flow, flow_again | flow_inbound);
}

void UdpCircuit::on_port_lost(PortId port) {
    clients_.remove_all_of(port);
    port_lost_ |= port == called_for_;
    wake();
}

Result<Turn> UdpCircuit::serve() {
    if (port_lost_) return failure("the port is no longer this VM's", ECONNRESET);
    const auto stopwatch = was_refused_ ? std::optional(Stopwatch()) : std::nullopt;
    const auto turn = is_open() ? transfer() : Turn::idle;
    if (std::exchange(asked_again_, false) && stopwatch) {
        link().count_asking_again(stopwatch->elapsed());
    }
    own_port_->charge_backlog(link().account());
    for (UdpPort* port : group_->ports) port->charge_backlog(link().account());
    return turn;
}

Result<Turn> UdpCircuit::transfer() {
    can_send_ = arrivals_due_ = true;
    if (const auto released = release_departures(); !released) return error_of(released);

    bool sending = true;
    bool receiving = !is_draining();
    bool throttled = false;
    for (int turn = 0; turn < limits::datagrams_per_turn && (sending || receiving); ++turn) {
        throttled = !may_transfer();
        if (throttled) break;
        const auto sent = sending ? send_one() : false;
        if (!sent) return error_of(sent);
        const auto received = receiving ? receive_one() : false;
        if (!received) return error_of(received);
        sending = *sent;
        receiving = *received;
        if (std::exchange(effects_.ring_bell, false)) ring_guest();
    }
    // A frame that bounced late in the turn may have filled the ring.
    receiving |= !is_draining() && to_guest_.is_blocked() && memory().writer().await_half_empty();
    fell_behind_ |= throttled;
    if (is_draining()) count_overflows();
    link().count_dropped(std::exchange(effects_.dropped, 0));

    if (throttled) return Turn::idle;
    if (sending || receiving) return Turn::again;
    if (!is_draining()) return Turn::idle;
    if (!frame_waits_ && departures_.list.empty()) return Turn::finished;
    if (has_stalled(memory().reader().total(), link().context().limits().drain_time)) {
        return failure("the last datagrams cannot be sent", ETIMEDOUT);
    }
    return Turn::idle;
}

void UdpCircuit::salvage() {
    // What cannot be sent at once is lost, as datagrams may be.
    static_cast<void>(serve());
}

UdpCircuit::Held* UdpCircuit::HeldQueue::add(Share& memory, const Frame& frame) {
    const std::size_t cost = sizeof(Held) + frame.header.length;
    if (bytes + cost > limits::udp_held_bytes_per_circuit) return nullptr;
    auto lease = memory.take(cost);
    if (!lease) return nullptr;
    bytes += cost;
    list.push_back(
        {frame.header, std::vector<std::uint8_t>(frame.header.length), std::move(*lease)});
    frame.copy_to(list.back().payload);
    return &list.back();
}

std::list<UdpCircuit::Held>::iterator UdpCircuit::HeldQueue::erase(std::list<Held>::iterator held) {
    bytes -= sizeof(Held) + held->payload.size();
    return list.erase(held);
}

}  // namespace circuit::proxy
