// SPDX-License-Identifier: GPL-2.0-or-later
#include "operator/model/directory.hpp"

#include <algorithm>

#include "circuit/policy/text.hpp"

namespace circuit::control {
namespace {

circuit_setting make_setting(circuit_setting_kind kind, const policy::Prefix& prefix) {
    circuit_setting setting{};
    setting.kind = kind;
    setting.prefix_length = 128 - prefix.host_bits();
    std::copy_n(prefix.address().bytes().begin(), sizeof(setting.address), setting.address);
    return setting;
}

// FNV-1a, which unlike std::hash is the same in every release.
std::uint32_t hash_of(std::string_view name) {
    std::uint32_t hash = 2166136261U;
    for (const char letter : name) hash = (hash ^ static_cast<std::uint8_t>(letter)) * 16777619U;
    return hash;
}

// The state file has these ids, so this too must stay as it is.
PeerId proxy_of_uplink(std::string_view uplink) {
    if (uplink.empty() || uplink == policy::local_uplink) return proxy_peer;
    std::uint64_t hash = 0xcbf29ce484222325;
    for (const char letter : uplink)
        hash = (hash ^ static_cast<std::uint8_t>(letter)) * 0x100000001b3;
    return first_remote_proxy + hash % first_remote_proxy;
}

}  // namespace

// Where the policy knows no VM of the share by name, a pattern stands in for one.
std::set<PeerId> proxies_for(const policy::Policy& policy, const policy::Share& share) {
    auto names = share.vm_names.empty() ? share.vm_patterns : share.vm_names;
    if (names.empty()) names = {"*"};
    std::set<PeerId> proxies;
    for (const std::string& name : names) {
        proxies.insert(proxy_of_uplink(policy.settings_for(name).uplink));
    }
    return proxies;
}

std::optional<Address> address_toward(const std::vector<Address>& own, const Address& peer,
                                      bool any_family) {
    for (const Address& address : own) {
        if (address.is_v4() == peer.is_v4()) return address;
    }
    if (own.empty() || !any_family) return std::nullopt;
    return own.front();
}

// Bits 14 to 23 stay clear, since container and VPN software gives them meanings of its own.
std::uint32_t Directory::free_mark(std::string_view name) const {
    for (std::uint32_t hash = hash_of(name);; ++hash) {
        const std::uint32_t mark = 0x40000000U | (hash & 0x3f003fffU);
        const auto has_it = [&](const auto& entry) { return entry.second.mark == mark; };
        if (std::none_of(vms_.begin(), vms_.end(), has_it)) return mark;
    }
}

PeerId Directory::add(std::uint16_t domid, std::string name) {
    Vm& vm = vms_[++last_id_];
    vm.mark = free_mark(name);
    vm.domid = domid;
    vm.name = std::move(name);
    vm.settings = policy_.settings_for(vm.name);
    vm.proxy = proxy_of_uplink(vm.settings.uplink);
    assign_missing_addresses();
    return last_id_;
}

void Directory::remove(PeerId id) {
    for (const Address& address : vms_.at(id).addresses) holders_.erase(address);
    vms_.erase(id);
    assign_missing_addresses();
}

void Directory::restore(std::map<PeerId, Vm> vms, PeerId last_id) {
    vms_ = std::move(vms);
    last_id_ = last_id;
    for (auto& [id, vm] : vms_) vm.mark = free_mark(vm.name);
    review_addresses();
}

void Directory::set_policy(policy::Policy policy) {
    policy_ = std::move(policy);
    pools_ = policy_.pools();
    expected_ = policy_.vms_by_address();
    network_vms_.clear();
    for (const std::string& name : policy_.network_vms())
        network_vms_[proxy_of_uplink(name)] = name;
    std::erase_if(remote_hosts_,
                  [&](const auto& one) { return !network_vms_.contains(one.first); });
    review_addresses();
}

// A VM keeps its addresses from the pools while it may, since its connections depend on them.
void Directory::review_addresses() {
    policy::AddressSet taken(host_.addresses.begin(), host_.addresses.end());
    unpooled_addresses_.clear();
    for (const std::string& name : policy_.vm_names()) {
        for (const Address& fixed : policy_.settings_for(name).addresses) {
            taken.insert(fixed);
            if (!is_in_pool(fixed)) unpooled_addresses_.push_back(fixed);
        }
    }
    const auto is_free_in = [&](const Address& address, const policy::Prefix& pool) {
        return pool.contains(address) && !taken.contains(address) && !holders_.contains(address);
    };
    holders_.clear();
    for (auto& [id, vm] : vms_) {
        vm.settings = policy_.settings_for(vm.name);
        vm.proxy = proxy_of_uplink(vm.settings.uplink);
        if (!vm.settings.addresses.empty() ||
            !std::equal(vm.addresses.begin(), vm.addresses.end(), pools_.begin(), pools_.end(),
                        is_free_in)) {
            vm.addresses.clear();
        }
        for (const Address& address : vm.addresses) holders_.emplace(address, id);
    }
    assign_missing_addresses();
}

void Directory::set_host(Host host) {
    host_ = std::move(host);
    update_environments();
    assign_missing_addresses();
}

bool Directory::set_remote_host(PeerId proxy, Host untrusted_host) {
    Host& known = remote_hosts_[proxy].host;
    if (known == untrusted_host) return false;
    known = std::move(untrusted_host);
    update_environments();
    return true;
}

void Directory::update_environments() {
    environment_.host_addresses = host_.addresses;
    for (auto& [proxy, remote] : remote_hosts_) {
        auto& addresses = remote.environment.host_addresses = remote.host.addresses;
        addresses.insert(addresses.end(), host_.addresses.begin(), host_.addresses.end());
    }
}

const policy::Environment& Directory::environment(PeerId proxy) const {
    const auto remote = remote_hosts_.find(proxy);
    return remote == remote_hosts_.end() ? environment_ : remote->second.environment;
}

std::optional<PeerId> Directory::proxy_in(std::string_view name) const {
    const auto found = network_vms_.find(proxy_of_uplink(name));
    if (found == network_vms_.end() || found->second != name) return std::nullopt;
    return found->first;
}

PeerId Directory::proxy_for(std::string_view name) const {
    return network_vms_.empty() ? proxy_peer : proxy_of_uplink(policy_.settings_for(name).uplink);
}

std::optional<std::uint16_t> Directory::domain_of(PeerId id) const {
    if (id == proxy_peer) return 0;
    const auto vm = is_proxy(id) ? named(network_vms_.at(id)) : id;
    if (!vm) return std::nullopt;
    return vms_.at(*vm).domid;
}

// A network VM must not send its clients' questions to another VM, or to their own loopback.
std::vector<Address> Directory::resolvers_for(const Vm& vm) const {
    if (!vm.settings.dns.empty() || vm.settings.uplink.empty()) return vm.settings.dns;
    if (vm.proxy == proxy_peer) return host_.resolvers;
    const auto remote = remote_hosts_.find(vm.proxy);
    if (remote == remote_hosts_.end()) return {};
    auto resolvers = remote->second.host.resolvers;
    std::erase_if(resolvers, [&](const Address& address) {
        return address.is_loopback() || address.is_unspecified() || is_for_vms(address);
    });
    return resolvers;
}

void Directory::assign_missing_addresses() {
    policy::AddressSet in_use(host_.addresses.begin(), host_.addresses.end());
    for (const auto& [address, id] : holders_) in_use.insert(address);

    for (auto& [id, vm] : vms_) {
        if (!vm.addresses.empty()) continue;
        auto addresses = policy_.assign_addresses(vm.name, in_use);
        vm.address_error = addresses ? "" : addresses.error();
        if (!addresses) continue;
        vm.addresses = std::move(*addresses);
        for (const Address& address : vm.addresses) {
            holders_.emplace(address, id);
            in_use.insert(address);
        }
    }
}

std::optional<PeerId> Directory::holder_of(const Address& address) const {
    const auto holder = holders_.find(address);
    if (holder == holders_.end()) return std::nullopt;
    return holder->second;
}

std::string_view Directory::name_at(const Address& address) const {
    if (const auto holder = holder_of(address)) return vms_.at(*holder).name;
    const auto expected = expected_.find(address);
    if (expected == expected_.end() || !is_for_vms(address)) return {};
    return expected->second;
}

std::string Directory::why_vacant(const Address& address) const {
    const std::string_view name = name_at(address);
    if (name.empty() || named(name)) return "no running VM has the address";
    return "VM " + policy::quote(name) + " is down";
}

std::optional<PeerId> Directory::in_domain(std::uint16_t domid) const {
    for (const auto& [id, vm] : vms_) {
        if (vm.domid == domid) return id;
    }
    return std::nullopt;
}

std::optional<PeerId> Directory::named(std::string_view name) const {
    for (const auto& [id, vm] : vms_) {
        if (vm.name == name) return id;
    }
    return std::nullopt;
}

std::vector<Address> Directory::addresses_for(std::string_view name) const {
    if (const auto id = named(name)) return vms_.at(*id).addresses;
    return policy_.assign_addresses(name, {}).value_or(std::vector<Address>());
}

bool Directory::is_for_vms(const Address& address) const {
    return holders_.contains(address) ||
           (policy_.is_vm_address(address) &&
            std::count(host_.addresses.begin(), host_.addresses.end(), address) == 0);
}

std::vector<circuit_setting> Directory::settings_of(PeerId id) const {
    const Vm& vm = vms_.at(id);
    std::vector<circuit_setting> settings;
    if (vm.addresses.empty()) return settings;
    const auto add = [&](circuit_setting_kind kind, const auto& values) {
        for (const auto& value : values) {
            settings.push_back(make_setting(kind, policy::Prefix(value)));
        }
    };

    auto routes = vm.settings.routes;
    for (const auto& pool : pools_) {
        if (std::find(routes.begin(), routes.end(), pool) == routes.end()) routes.push_back(pool);
    }
    add(CIRCUIT_SETTING_ADDRESS, vm.addresses);
    add(CIRCUIT_SETTING_DNS, resolvers_for(vm));
    add(CIRCUIT_SETTING_ROUTE, routes);
    add(CIRCUIT_SETTING_VM_RANGE, vm_ranges());
    // Only the module can keep a network VM from forging a stopped VM's datagrams.
    if (vm.proxy != proxy_peer) {
        for (const Address& address : unpooled_addresses_) {
            if (!holders_.contains(address)) add(CIRCUIT_SETTING_VM_RANGE, std::array{address});
        }
    }
    return settings;
}

bool Directory::is_in_pool(const Address& address) const {
    return std::ranges::any_of(pools_,
                               [&](const policy::Prefix& pool) { return pool.contains(address); });
}

// A stopped VM's fixed address is left out: datagrams for it go to the proxy, which asks us.
std::vector<policy::Prefix> Directory::vm_ranges() const {
    auto ranges = pools_;
    for (const auto& [id, vm] : vms_) {
        for (const Address& address : vm.addresses) {
            if (!is_in_pool(address)) ranges.emplace_back(address);
        }
    }
    return ranges;
}

}  // namespace circuit::control
