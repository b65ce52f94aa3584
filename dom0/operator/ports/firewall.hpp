// SPDX-License-Identifier: GPL-2.0-or-later
// Keeps the proxy's nftables table in step with the plan, one commit at a time.
#pragma once

#include <map>
#include <optional>
#include <string>
#include <vector>

#include "operator/ports/table_plan.hpp"

namespace circuit::control {

class Firewall {
  public:
    Firewall(Platform& platform, const Directory& directory, PolicyChecker& checker,
             const PortTable& ports)
        : platform_(platform), directory_(directory), checker_(checker), ports_(ports) {}

    // A reload: rules have new numbers, and their counts start again.
    void policy_changed();
    // A rule has expired, or a VM has come or gone.
    void rules_changed();
    void proxy_connected();
    void proxy_lost();

    // Sends what is due, as far as the proxy's queue has room.
    void settle();
    [[nodiscard]] bool unsettled() const;
    [[nodiscard]] bool needs_ticks() const { return postponed_; }
    void tick() { postponed_ = false; }

    void on_result(const circuit_msg_status& untrusted_result);
    void on_counters(const std::vector<TableCounter>& untrusted_counters);

    // Whether the table refuses clients that the rules' hits should include.
    [[nodiscard]] bool has_counters() const { return !counts_.empty(); }
    // Empty if the table is as it should be.
    [[nodiscard]] std::string trouble() const;

  private:
    using Messages = std::vector<std::vector<std::uint8_t>>;

    [[nodiscard]] bool is_due() const;
    [[nodiscard]] bool can_send() const;
    void begin_commit();
    [[nodiscard]] Messages encode(TablePlan plan);

    Platform& platform_;
    const Directory& directory_;
    PolicyChecker& checker_;
    const PortTable& ports_;

    std::optional<TablePlanner> planner_;
    std::uint64_t ports_version_ = 0;
    TokenBucket rate_;
    bool postponed_ = false;
    bool proxy_ready_ = false;

    std::optional<Messages> table_;  // the latest that was begun
    std::size_t sent_ = 0;           // of those messages; one more once the commit is sent
    bool committing_ = false;
    std::uint64_t commit_id_ = 0;
    int error_ = 0;
    bool complete_ = true;

    std::uint32_t load_ = 0;                         // the upper half of the counters' keys
    std::map<std::uint64_t, std::uint64_t> counts_;  // as last reported, by key
};

}  // namespace circuit::control
