// SPDX-License-Identifier: GPL-2.0-or-later
// A checked policy, and everything that can be asked of it.
#pragma once

#include <cstddef>
#include <memory>
#include <string>
#include <string_view>
#include <unordered_set>
#include <vector>

#include <tl/expected.hpp>

#include "circuit/policy/address.hpp"
#include "circuit/policy/flow.hpp"

namespace circuit::policy {

struct Model;

using AddressSet = std::unordered_set<Address>;

// The [vm.*] tables that match one name, merged.
struct VmSettings {
    std::vector<Address> addresses;  // those that the policy fixes; see Policy::assign_addresses
    std::vector<std::string> tags;   // sorted
    std::vector<Prefix> routes;      // 0.0.0.0/0 and ::/0 unless the policy says otherwise
    std::vector<Address> dns;        // empty: use the resolvers of the proxy's machine
};

// Immutable and cheap to copy. Every answer depends on the arguments alone.
class Policy {
  public:
    explicit Policy(std::shared_ptr<const Model> model);

    // For when no valid policy exists: rejects every flow and assigns no address.
    [[nodiscard]] static Policy deny_all();

    [[nodiscard]] VmSettings settings_for(std::string_view vm) const;

    // The addresses that the policy fixes for `vm`, or else one from each [network] pool. A pool
    // address follows from the name, so it changes only if it is taken. `in_use` holds the
    // addresses of the other VMs and of the host. Fails, with a message for the administrator,
    // if a fixed address is in use, a pool is full, or there is neither address nor pool.
    [[nodiscard]] tl::expected<std::vector<Address>, std::string> assign_addresses(
        std::string_view vm, const AddressSet& in_use) const;

    // Those of [network]: none, one, or one for each family.
    [[nodiscard]] std::vector<Prefix> pools() const;

    // Whether `address` is in a pool or fixed for a VM, running or not.
    [[nodiscard]] bool is_vm_address(const Address& address) const;

    // Use Hook::forward if a running VM holds the destination address, else Hook::output. Output
    // to an address in the VM ranges is rejected, so traffic for a stopped VM never leaves.
    [[nodiscard]] Decision decide(const Flow& flow, const Environment& environment) const;

    [[nodiscard]] std::size_t rule_count() const;

  private:
    std::shared_ptr<const Model> model_;
};

}  // namespace circuit::policy
