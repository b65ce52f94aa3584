// SPDX-License-Identifier: GPL-2.0-or-later
// What the proxy's nftables table should hold.
//
// The operator judges every call anyway, so the table may let too much through. It must never
// refuse a client that the policy could accept, nor touch a port that the host itself serves.
#pragma once

#include <map>
#include <string>
#include <vector>

#include "operator/ports/port_table.hpp"

namespace circuit::control {

struct TablePlan {
    std::vector<TableVm> vms;
    std::vector<TablePorts> ports;
    std::vector<std::vector<TableRange>> sets;  // a set's number is its place plus one
    std::vector<TableRule> rules;               // `counter` is the RuleIndex plus one, or zero
    bool complete = true;                       // false if rules were left out for want of room
};

// Holds for one policy, one set of running VMs, and until the next rule expires.
class TablePlanner {
  public:
    TablePlanner(const Directory& directory, policy::Time now) : directory_(directory), now_(now) {}

    [[nodiscard]] TablePlan plan(const PortTable& table);

  private:
    using Sources = std::vector<std::pair<AddressBytes, AddressBytes>>;

    struct Step {
        const Sources* sources;
        std::vector<policy::PortRange> ports;
        FlowVerdict verdict;
        std::uint64_t counter;

        friend bool operator==(const Step&, const Step&) = default;
    };
    // Ports of one address that lead to the same VMs.
    struct Group {
        bool claimed;  // those that guests bring about come last, and are left out first
        Address address;
        std::vector<std::string> vms;

        friend bool operator<(const Group& a, const Group& b) {
            return std::tie(a.claimed, a.address.bytes(), a.vms) <
                   std::tie(b.claimed, b.address.bytes(), b.vms);
        }
    };
    struct Draft {
        TablePlan plan;
        std::map<const Sources*, std::uint32_t> numbers;
        std::size_t ranges = 0;
    };

    [[nodiscard]] std::map<Group, std::vector<policy::PortRange>> groups(
        const PortTable& table) const;
    [[nodiscard]] const std::vector<Step>& steps_of(const std::string& vm);
    [[nodiscard]] std::vector<const Step*> steps_of(const Group& group);
    // Returns false if there is no room.
    [[nodiscard]] static bool add(Draft& draft, const Step& step, const Address& address,
                                  const std::vector<policy::PortRange>& ports);

    const Directory& directory_;
    policy::Time now_;
    std::set<Sources> sources_;
    std::map<std::string, std::vector<Step>> steps_;
};

}  // namespace circuit::control
