// SPDX-License-Identifier: GPL-2.0-or-later
#include "proxy/ports/shared_ports.hpp"

#include <netinet/in.h>

#include "common/log.hpp"
#include "proxy/udp/udp_routes.hpp"

namespace circuit::proxy {
namespace {

bool is_serving(const PortMessage& port) { return (port.flags & port_serving) != 0; }

}  // namespace

SharedPorts::SharedPorts(Context& context)
    : context_(context),
      waiting_{context.limits().waiting_clients, ProxyLimit::waiting_clients},
      resume_timer_(context.loop(), [this] { resume(); }) {}

Result<> SharedPorts::open(const PortMessage& wanted) {
    const bool is_new = !ports_.contains(wanted.id);
    if (is_new && ports_.size() >= limits::shared_ports) {
        return failure("reached the limit on shared ports", ENOBUFS);
    }
    Port& port = ports_[wanted.id];
    Result<> done;
    if (is_new) {
        port.settings = wanted;
        port.queue = std::make_shared<AcceptQueue>(wanted.id, waiting_);
        const bool everywhere = (wanted.flags & port_every_address) != 0;
        done = bind(port, everywhere ? Address::from_v4({}) : Address(wanted.address));
        if (done && everywhere) {
            done = bind(port, Address());
            if (!done && done.error().code == EAFNOSUPPORT) done = {};
        }
    }
    if (done) done = configure(port, wanted);
    if (!done) close(wanted.id);
    return done;
}

Result<> SharedPorts::bind(Port& port, const Address& address) {
    const PortId id = port.settings.id;
    const Endpoint local{address, port.settings.port};
    if (port.settings.protocol == IPPROTO_UDP) {
        auto socket = UdpSocket::bind(local);
        if (!socket) return error_of(socket);
        auto watched = UdpPort::watch(context_.loop(), std::move(*socket), id, local,
                                      [this, id] { wake(id); });
        if (!watched) return error_of(watched);
        port.receivers.push_back({std::move(*watched)});
        return {};
    }
    auto socket = TcpListener::bind(local);
    if (!socket) return error_of(socket);
    Listener& listener = port.listeners.emplace_back(Listener{std::move(*socket)});
    auto watch = context_.loop().watch(listener.socket.fd(), EPOLLIN | EPOLLET,
                                       [this, id](std::uint32_t) { wake(id); });
    if (!watch) return error_of(watch);
    listener.watch = std::move(*watch);
    return {};
}

Result<> SharedPorts::configure(Port& port, const PortMessage& wanted) {
    const PortMessage before = std::exchange(port.settings, wanted);
    for (Listener& listener : port.listeners) {
        listener.socket.set_mark(wanted.mark);
        if (auto done = listener.socket.set_listening(is_serving(wanted)); !done) return done;
    }
    if (port.receivers.empty()) return {};

    if (!is_serving(wanted) || wanted.holder != before.holder ||
        wanted.guest_port != before.guest_port) {
        leave_group(port);
    }
    if (is_serving(wanted) && !port.group) {
        port.group = context_.udp_groups().of(wanted.holder, wanted.guest_port);
        for (Receiver& receiver : port.receivers) port.group->ports.push_back(receiver.port.get());
    }
    wake(wanted.id);
    return {};
}

void SharedPorts::leave_group(Port& port) {
    if (!port.group) return;
    const PortId id = port.settings.id;
    // A guest's last answers travel by another way than the news that it has closed its socket.
    for (UdpRoutes* member : port.group->members) member->circuit().salvage();
    std::erase_if(port.group->ports, [&](const UdpPort* member) { return member->id() == id; });
    for (UdpRoutes* member : port.group->members) member->on_port_lost(id);
    port.group.reset();

    // Neither a call for the last holder nor a datagram for it is any concern of the next.
    port.queue->is_open = false;
    port.queue = std::make_shared<AcceptQueue>(id, waiting_);
    context_.calls().abandon_all_of(id);
    for (Receiver& receiver : port.receivers) {
        receiver.is_calling = false;
        receiver.quiet_until = {};
        receiver.port->discard_input();
    }
}

void SharedPorts::close(PortId id) {
    const auto port = ports_.find(id);
    if (port == ports_.end()) return;
    leave_group(port->second);
    port->second.queue->is_open = false;
    context_.calls().abandon_all_of(id);
    ports_.erase(port);
    paused_.erase(id);
}

void SharedPorts::close_all() {
    while (!ports_.empty()) close(ports_.begin()->first);
}

void SharedPorts::announce() {
    for (const auto& [id, port] : ports_) {
        PortMessage held = port.settings;
        held.header.type = msg_port_held;
        context_.tell(bytes_of(held));
        wake(id);
    }
}

void SharedPorts::serve() {
    for (const PortId id : std::exchange(woken_, {})) {
        const auto found = ports_.find(id);
        if (found == ports_.end()) continue;
        Port& port = found->second;
        for (Listener& listener : port.listeners) {
            int turn = 0;
            while (turn < limits::clients_per_turn && accept_one(port, listener)) ++turn;
            if (turn == limits::clients_per_turn) wake(id);
        }
        for (std::size_t receiver = 0; receiver < port.receivers.size(); ++receiver) {
            int turn = 0;
            while (turn < limits::datagrams_per_turn && attend(port, receiver)) ++turn;
            if (turn == limits::datagrams_per_turn) wake(id);
        }
        if (!port.group) continue;
        // Any of them may be waiting for room to send.
        for (UdpRoutes* member : port.group->members) member->circuit().wake();
    }
}

bool SharedPorts::accept_one(Port& port, Listener& listener) {
    // Clients wait in the backlog for the next operator.
    if (!context_.has_operator()) return false;
    auto place = port.queue->places.take(1);
    if (!place) {
        pause(port, {ENOBUFS, "reached the limit on waiting clients"});
        port.queue->reached.report(context_.loop().now(), [&](ProxyLimit limit) {
            if (!context_.has_call_window()) return;
            context_.report(bytes_of(make_status(msg_limit_reached, 0, static_cast<int>(limit))));
        });
        return false;
    }
    auto client = listener.socket.accept();
    if (!client) {
        if (client.error().code == EAGAIN) return false;
        if (client.error().code == ECONNABORTED) return true;
        pause(port, client.error());
        // A free place is announced by the call that leaves it, but a free descriptor by nothing.
        resume_timer_.start(limits::accept_retry_delay);
        return false;
    }
    auto call = std::make_unique<Call>(port.queue, [this] { resume(); });
    call->place = std::move(*place);
    call->client = client->peer;
    call->local = client->local;
    call->socket.emplace(std::move(client->socket));
    context_.calls().start(std::move(call));
    return true;
}

void SharedPorts::pause(const Port& port, const Error& reason) {
    paused_.insert(port.settings.id);
    if (!log_.allows(reason.what, context_.loop().now())) return;
    log(Level::warning, "port " + std::to_string(port.settings.port) + ": " + reason.to_string());
}

void SharedPorts::resume() { woken_.merge(std::exchange(paused_, {})); }

// Deals with datagrams that no circuit reads: they wait in the socket for a call, or are dropped.
bool SharedPorts::attend(Port& port, std::size_t receiver_index) {
    Receiver& receiver = port.receivers[receiver_index];
    UdpPort& socket = *receiver.port;
    if (!socket.has_input() || receiver.is_calling) return false;
    if (port.group && UdpRoutes::reader_of(*port.group, socket) != nullptr) return false;
    if (!port.group || context_.loop().now() < receiver.quiet_until) {
        static_cast<void>(socket.receive({}));
        return true;
    }
    const auto first = socket.peek();
    if (!first) return true;
    auto call = std::make_unique<Call>(port.queue, [this, queue = port.queue, receiver_index] {
        on_udp_call_end(*queue, receiver_index);
    });
    call->client = Endpoint::from_abi(first->header.peer);
    call->local = {first->local.address, port.settings.port};
    receiver.is_calling = true;
    context_.calls().start(std::move(call));
    return false;
}

// The pause follows a success too, or a guest that accepts and closes would be called for ever.
void SharedPorts::on_udp_call_end(const AcceptQueue& queue, std::size_t receiver_index) {
    if (!queue.is_open) return;
    Receiver& receiver = ports_.at(queue.port).receivers.at(receiver_index);
    receiver.is_calling = false;
    receiver.quiet_until = context_.loop().now() + limits::udp_call_pause;
    wake(queue.port);
}

}  // namespace circuit::proxy
