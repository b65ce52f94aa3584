// SPDX-License-Identifier: GPL-2.0-or-later
// A checked policy, and everything that can be asked of it.
#pragma once

#include <cstddef>
#include <memory>
#include <optional>
#include <span>
#include <string>
#include <string_view>
#include <unordered_map>
#include <unordered_set>
#include <vector>

#include <tl/expected.hpp>

#include "circuit/policy/address.hpp"
#include "circuit/policy/flow.hpp"
#include "circuit/policy/rule.hpp"
#include "circuit/policy/share.hpp"

namespace circuit::policy {

struct Model;

using AddressSet = std::unordered_set<Address>;

inline constexpr std::string_view local_uplink = "dom0";

// What is absent has no limit from the policy.
struct VmLimits {
    std::optional<std::uint32_t> circuits;   // open at once
    std::optional<RateLimit> connects;       // new circuits
    std::optional<std::uint64_t> bandwidth;  // bytes a second through the proxy; at least 1

    friend bool operator==(const VmLimits&, const VmLimits&) = default;
};

// The [vm.*] tables that match one name, merged.
struct VmSettings {
    std::vector<Address> addresses;  // those that the policy fixes; see Policy::assign_addresses
    std::vector<std::string> tags;   // sorted
    std::vector<Prefix> routes;      // 0.0.0.0/0 and ::/0 unless the policy says otherwise
    std::vector<Address> dns;        // empty: use the resolvers of the proxy's machine
    // Whose proxy serves it. Empty for a network VM that uses its own network: that gets no default
    // routes, and decide() rejects all but the forward hook.
    std::string uplink{local_uplink};
    VmLimits limits;
};

// What one rule made of a flow.
struct Step {
    enum class Outcome : std::uint8_t {
        matched,
        expired,
        other_protocol,
        other_port,
        other_source,
        other_destination,
        destination_closed,  // it accepts, but does not name the host or the link-local address
        over_limit,
    };
    RuleIndex rule = 0;
    unsigned depth = 0;  // how many jumps led here
    Outcome outcome = Outcome::matched;
};

struct Trace {
    Decision decision;
    std::vector<Step> steps;  // every rule up to the one that decided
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

    // The VMs that have a table of their own, by the addresses that they get if none is taken.
    [[nodiscard]] std::unordered_map<Address, std::string> vms_by_address() const;

    // Use Hook::forward if the destination address is one for VMs, else Hook::output. Output to
    // such an address is rejected, so traffic for a stopped VM never leaves.
    [[nodiscard]] Decision decide(const Flow& flow, const Environment& environment,
                                  const Moment& moment = {}) const;

    // For a flow that is open already, or that nftables has let in. It takes no token, and accepts
    // if decide() would with some state of the buckets.
    [[nodiscard]] Decision decide_again(const Flow& flow, const Environment& environment,
                                        const Moment& moment) const;

    // decide(), rule by rule and slowly. explain.hpp puts it into words.
    [[nodiscard]] Trace trace(const Flow& flow, const Environment& environment,
                              const Moment& moment) const;

    // The first `expires` of any rule that is later than `after`.
    [[nodiscard]] std::optional<Time> next_expiry(Time after) const;

    // Whether a DNS answer for `name` could change a decision, and so is worth remembering.
    [[nodiscard]] bool wants_name(std::string_view name) const;
    // Whether wants_name() holds for any name.
    [[nodiscard]] bool uses_names() const;

    // The input hook for one VM as a flat list, in which the first step with a verdict decides.
    // For each protocol, and each family in `addresses`, it ends with a step that matches all. It
    // holds until next_expiry(now).
    [[nodiscard]] std::vector<InputRule> input_rules(std::string_view vm,
                                                     std::span<const Address> addresses,
                                                     Time now) const;

    // These four are in the order written, and live as long as any copy of this policy.
    [[nodiscard]] const std::vector<RuleInfo>& rules() const;
    [[nodiscard]] const std::vector<ChainInfo>& chains() const;
    [[nodiscard]] const std::vector<SetInfo>& sets() const;
    [[nodiscard]] const std::vector<Share>& shares() const;

    // Whether the share's `vms` has `vm`. The bind hook has a say too.
    [[nodiscard]] bool share_admits(const Share& share, std::string_view vm) const;

    // The VMs that have a table of their own, sorted.
    [[nodiscard]] std::vector<std::string> vm_names() const;
    // Those that any table names as its `uplink`, sorted.
    [[nodiscard]] std::vector<std::string> network_vms() const;

    [[nodiscard]] std::size_t rule_count() const;

  private:
    std::shared_ptr<const Model> model_;
};

}  // namespace circuit::policy
