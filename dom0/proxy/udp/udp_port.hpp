// SPDX-License-Identifier: GPL-2.0-or-later
// The host's UDP sockets as circuits see them, and which circuits may use a shared one.
#pragma once

#include <functional>
#include <map>
#include <memory>
#include <vector>

#include "common/event_loop.hpp"
#include "proxy/host/udp_socket.hpp"
#include "proxy/vm/vm_resources.hpp"

namespace circuit::proxy {

// A socket with what it has announced, which has to be remembered since it is edge-triggered.
class UdpPort {
  public:
    // `id` is zero for a circuit's own socket. `on_event` follows each announcement.
    [[nodiscard]] static Result<std::unique_ptr<UdpPort>> watch(EventLoop& loop, UdpSocket socket,
                                                                PortId id, const Endpoint& local,
                                                                std::function<void()> on_event);

    [[nodiscard]] PortId id() const { return id_; }
    [[nodiscard]] const Endpoint& local() const { return local_; }
    [[nodiscard]] UdpSocket& socket() { return socket_; }

    // After EAGAIN, an event tells of room.
    [[nodiscard]] Result<> send(const circuit_datagram& header, std::span<iovec> payload,
                                const LocalAddress& from);

    [[nodiscard]] bool has_input() const { return can_receive_ || has_errors_; }
    // One attempt at a datagram or an error for its sender. Try again while has_input().
    [[nodiscard]] std::optional<UdpSocket::Received> receive(std::span<std::uint8_t> payload);
    // The same for the next datagram's sender, which leaves the datagram and discards errors.
    [[nodiscard]] std::optional<UdpSocket::Received> peek();
    // Call it after each turn. What waits in the socket is charged to `resources`.
    void charge_backlog(const std::shared_ptr<VmResources>& resources);
    // Empties the receive buffer, even if nothing has been announced yet.
    void discard_input();
    // Datagrams that found the receive buffer full, since the last call.
    [[nodiscard]] std::uint32_t take_overflows();

  private:
    UdpPort(UdpSocket socket, PortId id, const Endpoint& local)
        : socket_(std::move(socket)), id_(id), local_(local) {}
    [[nodiscard]] std::optional<UdpSocket::Received> note(
        const Result<UdpSocket::Received>& received);

    UdpSocket socket_;
    std::shared_ptr<VmResources> payer_;
    std::optional<DatagramQueue> queue_;
    Watch watch_;
    PortId id_;
    Endpoint local_;
    bool awaits_room_ = false;
    bool can_receive_ = false;
    bool has_errors_ = false;
    std::uint32_t overflows_taken_ = 0;
};

class UdpRoutes;

// The shared ports that lead to one port of one VM, and that port's circuits: a guest has one for
// each of its addresses. Each member adds and removes itself.
struct UdpGroup {
    std::vector<UdpPort*> ports;
    std::vector<UdpRoutes*> members;  // the newest last
};

// Must outlive its groups.
class UdpGroups {
  public:
    [[nodiscard]] std::shared_ptr<UdpGroup> of(VmId vm, std::uint16_t guest_port);

  private:
    std::map<std::pair<VmId, std::uint16_t>, std::weak_ptr<UdpGroup>> groups_;
};

}  // namespace circuit::proxy
