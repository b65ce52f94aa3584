// SPDX-License-Identifier: GPL-2.0-or-later
// The open circuits of one link, by bell and by id.
#pragma once

#include <memory>
#include <unordered_map>
#include <vector>

#include "proxy/circuit/circuit.hpp"
#include "proxy/circuit/context.hpp"
#include "proxy/guest/link_reports.hpp"
#include "proxy/guest/scheduler.hpp"
#include "proxy/link/link_pages.hpp"

namespace circuit::proxy {

class CircuitTable {
  public:
    CircuitTable(CircuitLink& link, std::shared_ptr<VmResources> resources, Context& context,
                 LinkPages& pages, LinkReports& reports, Scheduler& scheduler)
        : context_(context),
          pages_(pages),
          reports_(reports),
          scheduler_(scheduler),
          link_(link),
          resources_(std::move(resources)) {}

    // For the circuit that is installed next.
    [[nodiscard]] Circuit::Origin origin(const circuit_msg_setup& setup, Lease lease,
                                         std::optional<Lease> client);
    // The bell stays free until install().
    [[nodiscard]] std::uint32_t next_bell();
    [[nodiscard]] Result<> install(Result<std::unique_ptr<Circuit>> circuit,
                                   const ResumedCircuit& announcement);

    void enqueue(std::uint32_t bell);
    void serve(std::uint32_t bell);
    void conclude(std::uint32_t bell, const Result<Turn>& turn);

    [[nodiscard]] std::size_t size() const { return bells_.size(); }
    [[nodiscard]] std::optional<std::uint32_t> bell_of(CircuitId id) const;
    [[nodiscard]] Circuit& at(std::uint32_t bell) { return *circuits_[bell]; }
    template <typename Visit>
    void for_each(const Visit& visit) {
        for (const auto& circuit : circuits_) {
            if (circuit) visit(*circuit);
        }
    }
    // What a restarted operator is told.
    void announce(std::vector<ResumedCircuit>& announcements) const;
    // Only destruction may follow.
    void salvage_all();

  private:
    Context& context_;
    LinkPages& pages_;
    LinkReports& reports_;
    Scheduler& scheduler_;
    CircuitLink& link_;
    std::shared_ptr<VmResources> resources_;
    std::vector<std::unique_ptr<Circuit>> circuits_{CIRCUIT_BELL_MESSAGES + 1};  // by our bell
    std::vector<ResumedCircuit> announcements_;                                  // likewise
    std::unordered_map<CircuitId, std::uint32_t> bells_;
    std::vector<std::uint32_t> free_bells_;
};

}  // namespace circuit::proxy
