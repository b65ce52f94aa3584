// SPDX-License-Identifier: GPL-2.0-or-later
// What a policy holds, and what it says about a VM: its settings and its addresses.
#include "circuit/policy/policy.hpp"

#include <algorithm>
#include <cassert>

#include <fmt/core.h>

#include "circuit/policy/text.hpp"
#include "decide.hpp"
#include "flatten.hpp"
#include "model.hpp"

namespace circuit::policy {
namespace {

// FNV-1a, folded. Changing it would renumber the VMs of every installation.
std::uint64_t stable_hash(std::string_view name) {
    std::uint64_t hash = 0xcbf29ce484222325;
    for (const char byte : name) hash = (hash ^ static_cast<unsigned char>(byte)) * 0x100000001b3;
    return hash ^ (hash >> 32);
}

Address nth_address(const Prefix& pool, std::uint64_t offset) {
    auto bytes = pool.address().bytes();
    for (auto byte = bytes.rbegin(); offset != 0; ++byte, offset >>= 8) *byte |= offset & 0xff;
    return Address(bytes);
}

std::optional<Address> pick_address(const Prefix& pool, std::string_view vm,
                                    const AddressSet& fixed, const AddressSet& in_use) {
    // 32 bits make a collision rare enough and keep IPv6 addresses short. Programs take the first
    // and the last address of a network for something special.
    const std::uint64_t usable = (std::uint64_t{1} << std::min(pool.host_bits(), 32U)) - 2;
    const std::uint64_t start = stable_hash(vm) % usable;
    for (std::uint64_t step = 0; step < usable; ++step) {
        const auto address = nth_address(pool, 1 + (start + step) % usable);
        if (!fixed.contains(address) && !in_use.contains(address)) return address;
    }
    return std::nullopt;
}

}  // namespace

Policy::Policy(std::shared_ptr<const Model> model) : model_(std::move(model)) { assert(model_); }

Policy Policy::deny_all() {
    auto model = std::make_shared<Model>();
    model->deny_all = true;
    return Policy(std::move(model));
}

VmSettings Policy::settings_for(std::string_view vm) const {
    VmSettings settings;
    const bool unlinked = model_->unlinked_vms.contains(vm);
    if (!unlinked) settings.routes = {Prefix(Address::from_v4({}), 0), Prefix(Address(), 0)};
    TagSet tags;
    const auto tables = model_->tables_for(vm);
    for (auto next = tables.rbegin(); next != tables.rend(); ++next) {
        const VmTable& table = **next;
        tags.insert(table.tags.begin(), table.tags.end());
        if (!table.addresses.empty()) settings.addresses = table.addresses;
        if (table.routes) settings.routes = *table.routes;
        if (table.dns) settings.dns = *table.dns;
        if (table.uplink) settings.uplink = *table.uplink;
        if (table.limits.circuits) settings.limits.circuits = table.limits.circuits;
        if (table.limits.connects) settings.limits.connects = table.limits.connects;
        if (table.limits.bandwidth) settings.limits.bandwidth = table.limits.bandwidth;
    }
    if (unlinked) settings.uplink.clear();
    settings.tags.assign(tags.begin(), tags.end());
    return settings;
}

tl::expected<std::vector<Address>, std::string> Policy::assign_addresses(
    std::string_view vm, const AddressSet& in_use) const {
    if (model_->deny_all) return tl::make_unexpected("no valid policy is loaded");

    auto addresses = settings_for(vm).addresses;
    for (const auto& address : addresses) {
        if (in_use.contains(address)) {
            return tl::make_unexpected(
                fmt::format("address {} of VM {} is in use by the host or another VM",
                            address.to_string(), quote(vm)));
        }
    }
    if (!addresses.empty()) return addresses;

    for (const auto& pool : {model_->ipv4_pool, model_->ipv6_pool}) {
        if (!pool) continue;
        const auto address = pick_address(*pool, vm, model_->fixed_addresses, in_use);
        if (!address) {
            return tl::make_unexpected(
                fmt::format("pool {} is full; widen it in [network]", pool->to_string()));
        }
        addresses.push_back(*address);
    }
    if (addresses.empty()) {
        return tl::make_unexpected(fmt::format(
            "the policy has no address for VM {}; give it one, or add a pool to [network]",
            quote(vm)));
    }
    return addresses;
}

std::vector<Prefix> Policy::pools() const {
    std::vector<Prefix> pools;
    for (const auto& pool : {model_->ipv4_pool, model_->ipv6_pool}) {
        if (pool) pools.push_back(*pool);
    }
    return pools;
}

bool Policy::is_vm_address(const Address& address) const { return model_->is_vm_address(address); }

std::unordered_map<Address, std::string> Policy::vms_by_address() const {
    std::unordered_map<Address, std::string> vms;
    for (const std::string_view vm : model_->vm_names()) {
        for (const Address& address : assign_addresses(vm, {}).value_or(std::vector<Address>())) {
            vms.emplace(address, vm);
        }
    }
    return vms;
}

std::optional<Time> Policy::next_expiry(Time after) const {
    const auto next = std::upper_bound(model_->expiries.begin(), model_->expiries.end(), after);
    return next == model_->expiries.end() ? std::nullopt : std::optional(*next);
}

bool Policy::wants_name(std::string_view name) const {
    Atoms atoms;
    model_->catalog.find_name(name, atoms);
    return !atoms.empty();
}

bool Policy::uses_names() const { return model_->catalog.has_names(); }

const std::vector<RuleInfo>& Policy::rules() const { return model_->rule_infos; }

const std::vector<ChainInfo>& Policy::chains() const { return model_->chains; }

const std::vector<SetInfo>& Policy::sets() const { return model_->sets; }

const std::vector<Share>& Policy::shares() const { return model_->shares; }

bool Policy::share_admits(const Share& share, std::string_view vm) const {
    return model_->admits(share, vm);
}

std::vector<std::string> Policy::vm_names() const {
    const auto names = model_->vm_names();
    return {names.begin(), names.end()};
}

std::vector<std::string> Policy::network_vms() const {
    return {model_->network_vms.begin(), model_->network_vms.end()};
}

std::size_t Policy::rule_count() const { return model_->rules.size(); }

Decision Policy::decide(const Flow& flow, const Environment& environment,
                        const Moment& moment) const {
    return evaluate(*model_, flow, environment, moment, Check::first);
}

Decision Policy::decide_again(const Flow& flow, const Environment& environment,
                              const Moment& moment) const {
    return evaluate(*model_, flow, environment, moment, Check::again);
}

Trace Policy::trace(const Flow& flow, const Environment& environment, const Moment& moment) const {
    Trace trace;
    trace.decision = evaluate(*model_, flow, environment, moment, Check::first, &trace.steps);
    return trace;
}

std::vector<InputRule> Policy::input_rules(std::string_view vm, std::span<const Address> addresses,
                                           Time now) const {
    return flatten_input(*model_, vm, addresses, now);
}

}  // namespace circuit::policy
