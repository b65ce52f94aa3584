// SPDX-License-Identifier: GPL-2.0-or-later
// The state of the nftables table as the operator sends it, and what can put it into effect.
#pragma once

#include <map>
#include <memory>
#include <vector>

#include "common/message.hpp"

namespace circuit::proxy {

struct TableState {
    std::vector<TableVm> vms;
    std::vector<TablePorts> ports;
    std::map<std::uint64_t, std::vector<TableRange>> sources;
    std::vector<TableRule> rules;
    std::size_t ranges = 0;
    bool too_large = false;  // something was left out

    // Takes one of the four lists.
    void add(const Message& list);
};

class Table {
  public:
    virtual ~Table() = default;

    // All or nothing.
    [[nodiscard]] virtual Result<> replace(const TableState& state) = 0;
    [[nodiscard]] virtual Result<std::vector<TableCounter>> counters() = 0;
};

// `table inet circuit`, in the network namespace of the first replace(). It goes with this object.
[[nodiscard]] std::unique_ptr<Table> make_nftables_table();

}  // namespace circuit::proxy
