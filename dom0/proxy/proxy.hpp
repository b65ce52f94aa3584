// SPDX-License-Identifier: GPL-2.0-or-later
// The proxy: its channel to the operator, and the links that the operator introduces.
#pragma once

#include <list>
#include <map>
#include <string>

#include "common/channel.hpp"
#include "common/host.hpp"
#include "proxy/guest/guest_link.hpp"
#include "proxy/host/table.hpp"
#include "proxy/host/workers.hpp"
#include "proxy/ports/shared_ports.hpp"
#include "proxy/questions.hpp"
#include "proxy/tcp/lingering_socket.hpp"

namespace circuit::proxy {

// Makes a new stream to the operator.
using Dialer = std::function<Result<std::unique_ptr<Stream>>()>;

[[nodiscard]] Dialer dial_socket(std::string path);

class Proxy final : private Context {
  public:
    // With no `table`, each commit fails with EOPNOTSUPP.
    Proxy(EventLoop& loop, const Limits& limits, Dialer dial, DomainOpener open_domain,
          std::unique_ptr<Table> table = nullptr);

    // Gives the operator and each port a turn, and the links a slice. Returns true if work is left.
    bool settle();
    // In a network VM: what the operator is told about this machine.
    void set_host(const Host& host);
    // Leaves the operator and comes back, which ends every link and opens every port anew.
    void start_afresh(const Error& reason);

    [[nodiscard]] std::uint64_t jobs_for_workers() const { return workers_ ? workers_->jobs() : 0; }

  private:
    [[nodiscard]] EventLoop& loop() override { return loop_; }
    [[nodiscard]] const Limits& limits() const override { return limits_; }
    void wake(LinkId link) override { woken_.wake(link); }
    void wake_port(PortId port) override { ports_.wake(port); }
    [[nodiscard]] Demand& demand() override { return demand_; }
    [[nodiscard]] bool has_operator() const override { return welcomed_; }
    [[nodiscard]] bool has_call_window() const override { return has_call_window_; }
    void report(Bytes message) override;
    void tell(Bytes message) override;
    void adopt(std::unique_ptr<LingeringSocket> socket) override;
    [[nodiscard]] Calls& calls() override { return calls_; }
    [[nodiscard]] UdpGroups& udp_groups() override { return udp_groups_; }
    [[nodiscard]] Workers* workers() override { return workers_.get(); }

    void connect();
    void send_host();
    void disconnect(const Error& reason);
    [[nodiscard]] Result<> handle(const Message& message);
    [[nodiscard]] Result<> on_welcome(const circuit_msg_hello& welcome);
    void resume();
    [[nodiscard]] Result<> attach(const circuit_msg_link& attach);
    void on_route(const TransportSetup& route);
    void commit_table(std::uint64_t id);
    void report_usage(std::uint64_t id);
    [[nodiscard]] GuestLink* find(LinkId id);
    void fail_link(LinkId id, const Error& error);
    void drop_link(LinkId id);

    using LingeringSockets = std::list<std::unique_ptr<LingeringSocket>>;

    EventLoop& loop_;
    Limits limits_;
    Dialer dial_;
    std::vector<HostAddress> host_;
    bool must_start_afresh_ = false;
    DomainOpener open_domain_;

    std::unique_ptr<Channel> channel_;
    bool welcomed_ = false;
    bool has_call_window_ = false;
    bool flush_due_ = false;
    const char* last_trouble_ = nullptr;  // so that each retry does not log it again
    Timer reconnect_timer_;
    Timer report_timer_;
    LogThrottle log_;
    Questions questions_;

    std::unique_ptr<Table> table_;
    TableState next_table_;

    // In the reverse of the order of teardown.
    std::unique_ptr<Workers> workers_;
    FairQueue<LinkId> woken_;
    Demand demand_;
    Pools pools_;
    UdpGroups udp_groups_;
    SharedPorts ports_;
    Calls calls_;
    std::map<std::uint16_t, std::shared_ptr<VmResources>> resources_;  // by domain id
    LingeringSockets lingering_;
    std::vector<LingeringSockets::iterator> done_lingering_;
    std::map<LinkId, std::unique_ptr<GuestLink>> links_;
};

}  // namespace circuit::proxy
