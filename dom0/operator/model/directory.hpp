// SPDX-License-Identifier: GPL-2.0-or-later
// The running VMs, and the addresses and marks that they have by the policy.
#pragma once

#include <cstdint>
#include <map>
#include <optional>
#include <set>
#include <string>
#include <unordered_map>
#include <vector>

#include "circuit/policy/policy.hpp"
#include "common/host.hpp"

namespace circuit::control {

using policy::Protocol;

// A VM's generation, which unlike its domain id is never used again; or a proxy.
using PeerId = std::uint64_t;
inline constexpr PeerId proxy_peer = 0;  // the one in dom0
// Those in network VMs have ids from here on, which follow from the VMs' names.
inline constexpr PeerId first_remote_proxy = PeerId{1} << 52U;

[[nodiscard]] inline bool is_proxy(PeerId id) {
    return id == proxy_peer || id >= first_remote_proxy;
}

struct Vm {
    std::uint16_t domid = 0;
    std::string name;
    policy::VmSettings settings;
    std::vector<Address> addresses;
    std::string address_error;  // why `addresses` is empty
    std::uint32_t mark = 0;     // on the proxy's sockets for it
    PeerId proxy = proxy_peer;  // of its uplink; dom0's if it has none, and the policy refuses all
};

// The first of `own` in the family of `peer`. With `any_family`, failing that, the first of all.
[[nodiscard]] std::optional<Address> address_toward(const std::vector<Address>& own,
                                                    const Address& peer, bool any_family);

// The proxies that are to hold a share's ports before any VM binds them.
[[nodiscard]] std::set<PeerId> proxies_for(const policy::Policy& policy,
                                           const policy::Share& share);

class Directory {
  public:
    [[nodiscard]] PeerId add(std::uint16_t domid, std::string name);
    void remove(PeerId id);
    // In place of add(), for the last operator's VMs. They need only a domid, name and addresses.
    void restore(std::map<PeerId, Vm> vms, PeerId last_id);
    void set_policy(policy::Policy policy);
    void set_host(Host host);
    // What a network VM says of itself. It affects only the VMs behind it. False if nothing is new.
    bool set_remote_host(PeerId proxy, Host untrusted_host);

    [[nodiscard]] const policy::Policy& policy() const { return policy_; }
    [[nodiscard]] const Host& host() const { return host_; }
    // For flows through this proxy.
    [[nodiscard]] const policy::Environment& environment(PeerId proxy = proxy_peer) const;
    // The names that the policy has as uplinks, by the ids of their proxies.
    [[nodiscard]] const std::map<PeerId, std::string>& network_vms() const { return network_vms_; }
    // The proxy that runs, or would run, in this VM, if it is a network VM.
    [[nodiscard]] std::optional<PeerId> proxy_in(std::string_view name) const;
    // The proxy that serves this VM, running or not.
    [[nodiscard]] PeerId proxy_for(std::string_view name) const;
    // Where this VM's or proxy's pages are, unless it is a proxy whose VM is not running.
    [[nodiscard]] std::optional<std::uint16_t> domain_of(PeerId id) const;
    [[nodiscard]] const std::map<PeerId, Vm>& vms() const { return vms_; }
    [[nodiscard]] PeerId last_id() const { return last_id_; }
    [[nodiscard]] std::optional<PeerId> in_domain(std::uint16_t domid) const;
    [[nodiscard]] std::optional<PeerId> holder_of(const Address& address) const;
    // The VM that has the address, or else would have it by its table in the policy. May be empty.
    [[nodiscard]] std::string_view name_at(const Address& address) const;
    // Why calls to an address for VMs reach none.
    [[nodiscard]] std::string why_vacant(const Address& address) const;
    [[nodiscard]] std::optional<PeerId> named(std::string_view name) const;
    // Those that the VM has, or would probably get if it started.
    [[nodiscard]] std::vector<Address> addresses_for(std::string_view name) const;
    // Whether a VM has the address or could be given it.
    [[nodiscard]] bool is_for_vms(const Address& address) const;

    // The most important come first, since CONFIG may not have room for all.
    [[nodiscard]] std::vector<circuit_setting> settings_of(PeerId id) const;

  private:
    struct RemoteHost {
        Host host;
        policy::Environment environment;  // dom0 stays closed by this way too
    };

    void review_addresses();
    void update_environments();
    [[nodiscard]] bool is_in_pool(const Address& address) const;
    [[nodiscard]] std::vector<Address> resolvers_for(const Vm& vm) const;
    void assign_missing_addresses();
    [[nodiscard]] std::uint32_t free_mark(std::string_view name) const;
    [[nodiscard]] std::vector<policy::Prefix> vm_ranges() const;

    policy::Policy policy_ = policy::Policy::deny_all();
    std::vector<policy::Prefix> pools_;
    std::vector<Address> unpooled_addresses_;            // that the policy fixes
    std::unordered_map<Address, std::string> expected_;  // as Policy::vms_by_address()
    Host host_;
    policy::Environment environment_;
    std::map<PeerId, std::string> network_vms_;
    std::map<PeerId, RemoteHost> remote_hosts_;
    std::map<PeerId, Vm> vms_;
    std::unordered_map<Address, PeerId> holders_;
    PeerId last_id_ = proxy_peer;
};

}  // namespace circuit::control
