// SPDX-License-Identifier: GPL-2.0-or-later
// Joins a circuit's two rings to a TCP socket, with no buffer between them.
#pragma once

#include "proxy/circuit/circuit.hpp"
#include "proxy/circuit/dns_watch.hpp"
#include "proxy/host/socket_memory.hpp"
#include "proxy/host/tcp_socket.hpp"
#include "proxy/host/workers.hpp"

namespace circuit::proxy {

class TcpCircuit final : public Circuit {
  public:
    // Connects for a guest, unless there is the socket of a `client`.
    [[nodiscard]] static Result<std::unique_ptr<Circuit>> open(Origin origin,
                                                               const TransportSetup& transport,
                                                               std::optional<TcpSocket> client);
    TcpCircuit(Origin origin, TcpSocket socket);

    void salvage() override;
    void follow_link_facts() override;

  private:
    // For a connection to port 53. The operator hears of an answer before the guest has all of it.
    struct Dns {
        Address server;
        DnsStream queries;
        DnsStream responses;
        DnsWatch watch{};
        std::optional<std::uint8_t> last_byte{};  // of the answer that has `ticket`
        std::uint64_t ticket = 0;
    };

    // A send and then a receive, for a worker. The socket gets no other transfer meanwhile, so
    // whichever of them takes its error, we learn of it in the right order.
    struct Offload {
        struct Transfer {
            Segments parts;
            std::uint32_t length;
            Result<std::size_t> result{};
        };
        std::optional<Transfer> send;
        std::optional<Transfer> receive;
        std::optional<Workers::Job> job;  // last, so that it is joined first
    };

    [[nodiscard]] Result<Turn> serve() override;
    void set_options(const circuit_options& untrusted_options) override;
    void send_before_reset() override;
    void recall_work() override;
    void on_events(std::uint32_t events);

    [[nodiscard]] Result<Turn> advance();
    [[nodiscard]] Result<Turn> finish_connecting();
    [[nodiscard]] Result<Turn> transfer();
    [[nodiscard]] Result<Turn> drain();
    // Each makes at most one transfer, and returns true if another may be possible. Or it
    // leaves the transfer in `offload_`.
    [[nodiscard]] Result<bool> send_some(bool may_delegate = false);
    [[nodiscard]] Result<bool> receive_some();
    void note_sent(const Result<std::size_t>& sent, std::uint32_t length);
    void note_received(const Result<std::size_t>& received, std::uint32_t length, bool urgent);
    // Returns true, with an `offload_` to fill in, if a worker should move this many bytes.
    [[nodiscard]] bool delegates(std::uint32_t length);
    void start_offload();
    void finish_offload();
    [[nodiscard]] bool receive_dns(Dns& dns, std::uint32_t room);
    void read_queries(Dns& dns, std::uint32_t length);
    void on_receive_end(int error);
    [[nodiscard]] Turn close_in_order();
    void linger(std::vector<std::uint8_t> rest, Lease bytes);

    TcpSocket socket_;
    std::unique_ptr<TcpQueues> queues_;
    Watch watch_;
    std::unique_ptr<Dns> dns_;
    std::unique_ptr<Offload> offload_;  // goes before the socket and the memory do

    // The socket is edge-triggered, so these remember what it has announced.
    bool can_send_ = false;
    bool can_receive_ = false;
    bool end_announced_ = false;
    bool error_announced_ = false;
    bool urgent_announced_ = false;

    bool sent_all_ = false;      // the guest finished, and the socket has every byte
    bool received_all_ = false;  // the socket has no more to give, for whatever reason
    bool write_was_split_ = false;
    std::uint32_t last_received_ = 0;
    int error_ = 0;  // the socket's first
};

}  // namespace circuit::proxy
