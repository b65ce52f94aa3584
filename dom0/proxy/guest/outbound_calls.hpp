// SPDX-License-Identifier: GPL-2.0-or-later
// A guest's calls, from their introduction until they have a socket.
#pragma once

#include <map>

#include "proxy/circuit/context.hpp"
#include "proxy/guest/circuit_table.hpp"
#include "proxy/guest/link_reports.hpp"
#include "proxy/link/link_pages.hpp"
#include "proxy/vm/vm_resources.hpp"

namespace circuit::proxy {

class OutboundCalls {
  public:
    OutboundCalls(LinkId id, Context& context, VmResources& resources, LinkPages& pages,
                  LinkReports& reports, CircuitTable& table)
        : id_(id),
          context_(context),
          resources_(resources),
          pages_(pages),
          reports_(reports),
          table_(table) {}

    void introduce(const TransportSetup& introduction);
    void open_next();
    [[nodiscard]] bool empty() const { return introduced_.empty(); }

    // These two do nothing unless the call waits here, and the second then returns false.
    void on_given_up(CircuitId id);
    [[nodiscard]] bool kill(CircuitId id, const Error& reason);
    void announce(std::vector<ResumedCircuit>& announcements);

  private:
    struct Introduced {
        TransportSetup introduction;
        Lease lease;
    };

    void count_call_taken();
    void refuse(const circuit_msg_setup& setup, const Error& error);
    [[nodiscard]] Result<> open_circuit(const TransportSetup& introduction, Lease lease);

    LinkId id_;
    Context& context_;
    VmResources& resources_;
    LinkPages& pages_;
    LinkReports& reports_;
    CircuitTable& table_;
    std::map<CircuitId, Introduced> introduced_;
    std::size_t calls_taken_ = 0;  // that the operator has not heard of
};

}  // namespace circuit::proxy
