// SPDX-License-Identifier: GPL-2.0-or-later
// Outside clients that wait for the operator to name a VM. proxy_protocol.hpp gives the steps.
#pragma once

#include <functional>
#include <map>
#include <memory>

#include "proxy/base/quota.hpp"
#include "proxy/circuit/context.hpp"
#include "proxy/host/tcp_socket.hpp"

namespace circuit::proxy {

// What a port's calls have in common. It may outlast the port.
struct AcceptQueue {
    AcceptQueue(PortId id, Pool& pool) : port(id), places(pool, reached) {}

    PortId port;
    LimitsReached reached;
    Quota places;
    bool is_open = true;
};

// Calls has it until ROUTE, and then the guest's link until ACCEPT. Destroying it resets the
// client.
struct Call {
    Call(std::shared_ptr<AcceptQueue> its_queue, std::function<void()> at_end)
        : queue(std::move(its_queue)), on_end(std::move(at_end)) {}
    Call(const Call&) = delete;
    Call& operator=(const Call&) = delete;
    ~Call() { on_end(); }

    std::shared_ptr<AcceptQueue> queue;
    std::function<void()> on_end;
    Lease place;
    Endpoint client;
    Endpoint local;
    std::optional<TcpSocket> socket;  // none for UDP
    std::vector<VmId> tried;
    Instant deadline;
};

class Calls {
  public:
    explicit Calls(Context& context);

    void start(std::unique_ptr<Call> call);
    // For a call that `vm` did not take. Zero stands for a VM that is unknown.
    void retry(std::unique_ptr<Call> call, VmId vm);
    // For ROUTE and REJECT. Null if there is no such call.
    std::unique_ptr<Call> take(std::uint64_t cookie);
    // A guest's answer can overtake ROUTE. If this says so, `link` is woken when the wait is over.
    [[nodiscard]] bool awaits_route(std::uint64_t cookie, LinkId link);

    void abandon_all_of(PortId port);
    // With new cookies, so that no link waits for a ROUTE that a lost operator owed.
    void ask_again();
    void clear();

  private:
    struct Asked {
        std::unique_ptr<Call> call;
        LinkId waiting_link = 0;
    };

    void ask(std::unique_ptr<Call> call);
    void abandon_if(const std::function<bool(const Call&)>& is_over);
    void expire();

    Context& context_;
    std::map<std::uint64_t, Asked> asked_;  // by cookie
    Timer timer_;
};

}  // namespace circuit::proxy
