// SPDX-License-Identifier: GPL-2.0-or-later
#include "proxy/udp/udp_circuit.hpp"

namespace circuit::proxy {

Result<std::unique_ptr<Circuit>> UdpCircuit::open(Origin origin, PortId called_for) {
    auto lease = origin.resources->udp_circuits.take(1);
    if (!lease) return failure("reached the limit on UDP circuits", ENOBUFS);
    auto socket = UdpSocket::open();
    if (!socket) return error_of(socket);

    const circuit_msg_setup setup = origin.setup;
    const Endpoint guest = Endpoint::from_abi(called_for != 0 ? setup.destination : setup.source);
    auto circuit =
        std::make_unique<UdpCircuit>(std::move(origin), std::move(*lease), guest, called_for);
    circuit->set_options(setup.options);
    UdpRoutes& routes = circuit->routes_;
    if (const auto started = routes.start(std::move(*socket)); !started) return error_of(started);
    if (called_for != 0) return circuit;

    circuit->accept();
    // The answer is then here by the time that the first datagram is.
    const Endpoint first = Endpoint::from_abi(setup.destination);
    if (routes.accepted_client(first) == nullptr) routes.add_peer(first);
    return circuit;
}

UdpCircuit::UdpCircuit(Origin origin, Lease port, const Endpoint& guest, PortId called_for)
    : Circuit(std::move(origin)), port_lease_(std::move(port)), routes_(*this, guest, called_for) {}

Result<Turn> UdpCircuit::serve() {
    if (routes_.has_lost_port()) return failure("the port is no longer this VM's", ECONNRESET);
    const auto stopwatch = routes_.was_refused() ? std::optional(Stopwatch()) : std::nullopt;
    const auto turn = is_open() ? transfer() : Turn::idle;
    if (sender_.take_asked_again() && stopwatch) {
        link().count_asking_again(stopwatch->elapsed());
    }
    routes_.charge_backlog();
    return turn;
}

Result<Turn> UdpCircuit::transfer() {
    receiver_.begin_turn();
    if (const auto released = sender_.begin_turn(); !released) return error_of(released);

    bool sending = true;
    bool receiving = !is_draining();
    bool throttled = false;
    for (int turn = 0; turn < limits::datagrams_per_turn && (sending || receiving); ++turn) {
        throttled = !may_transfer();
        if (throttled) break;
        const auto sent = sending ? sender_.send_one() : false;
        if (!sent) return error_of(sent);
        const auto received = receiving ? receiver_.receive_one() : false;
        if (!received) return error_of(received);
        sending = *sent;
        receiving = *received;
        if (std::exchange(effects_.ring_bell, false)) ring_guest();
    }
    // A frame that bounced late in the turn may have filled the ring.
    receiving |= !is_draining() && receiver_.is_blocked() && memory().writer().await_half_empty();
    if (throttled) receiver_.note_throttled();
    if (is_draining()) receiver_.count_overflows();
    link().count_dropped(std::exchange(effects_.dropped, 0));

    if (throttled) return Turn::idle;
    if (sending || receiving) return Turn::again;
    if (!is_draining()) return Turn::idle;
    if (!sender_.holds_datagrams()) return Turn::finished;
    if (has_stalled(memory().reader().total(), context().limits().drain_time)) {
        return failure("the last datagrams cannot be sent", ETIMEDOUT);
    }
    return Turn::idle;
}

void UdpCircuit::salvage() {
    // What cannot be sent at once is lost, as datagrams may be.
    static_cast<void>(serve());
}

}  // namespace circuit::proxy
