// SPDX-License-Identifier: GPL-2.0-or-later
// Calls to a guest for outside clients, from ROUTE to the guest's answer.
#pragma once

#include <map>

#include "proxy/circuit/context.hpp"
#include "proxy/guest/circuit_table.hpp"
#include "proxy/guest/link_reports.hpp"
#include "proxy/link/link_pages.hpp"
#include "proxy/ports/calls.hpp"
#include "proxy/vm/vm_resources.hpp"

namespace circuit::proxy {

class InboundCalls {
  public:
    InboundCalls(LinkId id, Context& context, VmResources& resources, LinkPages& pages,
                 LinkReports& reports, CircuitTable& table)
        : id_(id),
          context_(context),
          resources_(resources),
          pages_(pages),
          reports_(reports),
          table_(table) {}

    // `call` is null if it is over.
    void route(const TransportSetup& route, std::unique_ptr<Call> call);
    // Returns false if the answer must wait for its ROUTE.
    [[nodiscard]] bool on_answer(const circuit_msg_answer& untrusted_answer);
    // Does nothing unless `id` is a routed call.
    void pass_on(CircuitId id, const Error& error);
    void pass_on_all();

    void set_vm(VmId vm) { vm_ = vm; }
    // For a circuit that we called, the guest rings its own number. A stale one costs an idle turn.
    void on_bell(std::uint32_t guest_bell) {
        if (guest_bell < called_bells_.size()) table_.enqueue(called_bells_[guest_bell]);
    }
    void announce(std::vector<ResumedCircuit>& announcements) const;

  private:
    struct Routed {
        TransportSetup route;
        std::unique_ptr<Call> call;
        Lease circuit;
        Lease client;
        Instant deadline;
    };

    [[nodiscard]] Result<> open_called(Routed& routed, std::uint32_t guest_bell);
    [[nodiscard]] static ResumedCircuit announcement_of(const Routed& routed);
    void hang_up(CircuitId id, const Error& error);
    void expire_calls();

    LinkId id_;
    Context& context_;
    VmResources& resources_;
    LinkPages& pages_;
    LinkReports& reports_;
    CircuitTable& table_;
    VmId vm_ = 0;
    std::map<CircuitId, Routed> routed_;
    std::vector<std::uint16_t> called_bells_;  // ours, by the guest's
    Timer answer_timer_{context_.loop(), [this] { expire_calls(); }};
};

}  // namespace circuit::proxy
