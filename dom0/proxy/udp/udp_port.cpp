// SPDX-License-Identifier: GPL-2.0-or-later
#include "proxy/udp/udp_port.hpp"

#include "proxy/base/limits.hpp"

namespace circuit::proxy {
namespace {

// Room is asked for only when needed: otherwise each datagram sent would announce it.
constexpr std::uint32_t usual_events = EPOLLIN | EPOLLET;

}  // namespace

Result<std::unique_ptr<UdpPort>> UdpPort::watch(EventLoop& loop, UdpSocket socket, PortId id,
                                                const Endpoint& local,
                                                std::function<void()> on_event) {
    std::unique_ptr<UdpPort> port(new UdpPort(std::move(socket), id, local));
    auto watch =
        loop.watch(port->socket_.fd(), usual_events,
                   [self = port.get(), on_event = std::move(on_event)](std::uint32_t events) {
                       self->can_receive_ |= (events & EPOLLIN) != 0;
                       self->has_errors_ |= (events & EPOLLERR) != 0;
                       if ((events & EPOLLOUT) != 0)
                           self->awaits_room_ = !self->watch_.set_events(usual_events);
                       on_event();
                   });
    if (!watch) return error_of(watch);
    port->watch_ = std::move(*watch);
    return port;
}

Result<> UdpPort::send(const circuit_datagram& header, std::span<iovec> payload,
                       const LocalAddress& from) {
    auto sent = socket_.send(header, payload, from);
    if (sent || sent.error().code != EAGAIN || awaits_room_) return sent;
    if (auto changed = watch_.set_events(usual_events | EPOLLOUT); !changed) return changed;
    awaits_room_ = true;
    return sent;
}

std::optional<UdpSocket::Received> UdpPort::receive(std::span<std::uint8_t> payload) {
    if (!has_errors_) return note(socket_.receive(payload));
    const auto error = socket_.receive_error(payload);
    has_errors_ = error.has_value();
    if (!error || error->header.error == 0) return std::nullopt;
    return *error;
}

std::optional<UdpSocket::Received> UdpPort::peek() {
    if (!has_errors_) return note(socket_.peek());
    has_errors_ = socket_.receive_error({}).has_value();
    return std::nullopt;
}

std::optional<UdpSocket::Received> UdpPort::note(const Result<UdpSocket::Received>& received) {
    if (received) return *received;
    // Any other error is the head of the error queue.
    has_errors_ = can_receive_ = received.error().code != EAGAIN;
    return std::nullopt;
}

void UdpPort::charge_backlog(const std::shared_ptr<VmResources>& resources) {
    if (!can_receive_ || payer_ != resources) queue_.reset();
    if (!can_receive_) return payer_.reset();
    payer_ = resources;
    if (!queue_) queue_.emplace(socket_.fd(), payer_->datagram_queues);
    queue_->on_backlog();
}

void UdpPort::discard_input() {
    queue_.reset();
    payer_.reset();
    // More than the buffer can hold, so that a flood cannot keep us here.
    constexpr int most = 2 * limits::udp_receive_buffer / 256;
    can_receive_ = true;
    for (int count = 0; count < most && has_input(); ++count) static_cast<void>(receive({}));
}

std::uint32_t UdpPort::take_overflows() {
    const std::uint32_t overflows = socket_.overflows();
    return overflows - std::exchange(overflows_taken_, overflows);
}

std::shared_ptr<UdpGroup> UdpGroups::of(VmId vm, std::uint16_t guest_port) {
    const auto place = groups_.try_emplace({vm, guest_port}).first;
    if (auto group = place->second.lock()) return group;
    std::shared_ptr<UdpGroup> group(new UdpGroup, [this, place](const UdpGroup* last) {
        groups_.erase(place);
        delete last;
    });
    place->second = group;
    return group;
}

}  // namespace circuit::proxy
