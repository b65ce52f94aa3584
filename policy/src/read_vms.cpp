// SPDX-License-Identifier: GPL-2.0-or-later
#include "read_vms.hpp"

#include <algorithm>
#include <array>

#include <fmt/core.h>

#include "circuit/policy/text.hpp"
#include "limits.hpp"
#include "pattern.hpp"

namespace circuit::policy {
namespace {

const Vocabulary network_keys{"key", {"ipv4", "ipv6"}};
const Vocabulary vm_keys{"key", {"address", "tags", "routes", "dns"}, {"uplink", "limits"}};

// Reports a prefix that reaches into addresses which mean something else to every guest.
bool check_assignable(const Prefix& prefix, const Node& node, Report& report) {
    constexpr std::array<std::string_view, 8> reserved{
        "0.0.0.0/8",          "127.0.0.0/8", "169.254.0.0/16", "224.0.0.0/4",
        "255.255.255.255/32", "::/127",      "fe80::/10",      "ff00::/8"};
    for (const auto text : reserved) {
        const Prefix range = Prefix::parse(text).value();
        if (range.contains(prefix) || prefix.contains(range)) {
            report.error(node.position, fmt::format("VMs cannot use {}: {} is reserved",
                                                    quote(trim(node.text)), text));
            return false;
        }
    }
    return true;
}

std::optional<Prefix> read_pool(const Node& node, bool v4, Reader& reader) {
    if (!reader.set_once(v4 ? "network.ipv4" : "network.ipv6", node)) return std::nullopt;
    const auto pool = reader.prefix(node);
    if (!pool) return std::nullopt;
    if (pool->is_v4() != v4) {
        reader.report().error(node.position, fmt::format("{} is not an IPv{} prefix",
                                                         quote(pool->to_string()), v4 ? 4 : 6));
        return std::nullopt;
    }
    if (pool->host_bits() < 2) {
        reader.report().error(node.position,
                              fmt::format("pool {} is too small; its length must be at most {}",
                                          quote(pool->to_string()), v4 ? 30 : 126));
        return std::nullopt;
    }
    return check_assignable(*pool, node, reader.report()) ? pool : std::nullopt;
}

template <typename Value>
void add_once(std::vector<Value>& values, const Value& value) {
    if (std::find(values.begin(), values.end(), value) == values.end()) values.push_back(value);
}

}  // namespace

void read_network(const Node& node, Reader& reader, Model& model) {
    const auto fields = reader.fields(node, network_keys);
    if (const auto* pool = fields.find("ipv4")) model.ipv4_pool = read_pool(*pool, true, reader);
    if (const auto* pool = fields.find("ipv6")) model.ipv6_pool = read_pool(*pool, false, reader);
}

void VmReader::read(const Node& vms) {
    for (const Node& node : reader_.entries(vms)) {
        const auto pattern = reader_.vm_pattern(node.key, node.key_position);
        if (!pattern) continue;
        const auto [entry, is_new] = table_by_pattern_.emplace(*pattern, tables_.size());
        if (is_new) tables_.emplace_back().pattern = *pattern;
        if (tables_.size() > limits::vm_tables) {
            reader_.report().error(node.key_position,
                                   fmt::format("more than {} [vm] tables", limits::vm_tables));
            return;
        }
        read_table(node, tables_[entry->second]);
    }
}

void VmReader::move_into(Model& model) && {
    for (auto& table : tables_) {
        model.fixed_addresses.insert(table.addresses.begin(), table.addresses.end());
        if (has_wildcard(table.pattern)) {
            model.vm_patterns.push_back(std::move(table));
        } else {
            auto name = table.pattern;
            model.named_vms.emplace(std::move(name), std::move(table));
        }
    }
    std::stable_sort(model.vm_patterns.begin(), model.vm_patterns.end(),
                     [](const VmTable& a, const VmTable& b) {
                         return specificity(a.pattern) > specificity(b.pattern);
                     });
}

void VmReader::read_table(const Node& node, VmTable& table) {
    const auto fields = reader_.fields(node, vm_keys);
    const auto setting = [&](std::string_view key) {
        const Node* value = fields.find(key);
        const auto name = fmt::format("{} of VM {}", key, quote(table.pattern));
        return value != nullptr && reader_.set_once(name, *value) ? value : nullptr;
    };
    if (const Node* addresses = setting("address")) read_addresses(*addresses, table);
    if (const Node* routes = setting("routes")) table.routes = read_routes(*routes);
    if (const Node* dns = setting("dns")) table.dns = read_dns(*dns);
    if (const Node* tags = fields.find("tags")) {
        for (const Node& item : reader_.items(*tags, MayBeEmpty::yes)) {
            const auto text = reader_.text(item);
            if (!text) continue;
            if (auto tag = reader_.identifier(*text, item.position, "tag")) table.tags.insert(*tag);
        }
    }
}

void VmReader::read_addresses(const Node& node, VmTable& table) {
    Report& report = reader_.report();
    if (has_wildcard(table.pattern)) {
        report.error(node.key_position,
                     fmt::format("the VMs that match {} cannot share an address; name each one, or "
                                 "let [network] assign them",
                                 quote(table.pattern)));
        return;
    }
    for (const Node& item : at_most(limits::vm_addresses, node, MayBeEmpty::no)) {
        const auto address = reader_.address(item);
        if (!address || !check_assignable(Prefix(*address), item, report)) continue;
        const auto [claim, is_new] = claims_.emplace(*address, Claim{table.pattern, item.position});
        if (is_new) {
            table.addresses.push_back(*address);
        } else {
            report.error(item.position, fmt::format("address {} already belongs to VM {} at {}",
                                                    address->to_string(), quote(claim->second.vm),
                                                    report.describe(claim->second.position)));
        }
    }
}

std::vector<Prefix> VmReader::read_routes(const Node& node) {
    std::vector<Prefix> routes;
    for (const Node& item : at_most(limits::vm_routes, node, MayBeEmpty::yes)) {
        if (const auto route = reader_.prefix(item)) add_once(routes, *route);
    }
    return routes;
}

std::vector<Address> VmReader::read_dns(const Node& node) {
    std::vector<Address> servers;
    for (const Node& item : at_most(limits::vm_dns_servers, node, MayBeEmpty::no)) {
        if (const auto server = reader_.address(item)) add_once(servers, *server);
    }
    return servers;
}

std::span<const Node> VmReader::at_most(std::size_t limit, const Node& node,
                                        MayBeEmpty may_be_empty) {
    const auto items = reader_.items(node, may_be_empty);
    if (items.size() <= limit) return items;
    reader_.report().error(items[limit].position,
                           fmt::format("{} takes at most {} values", quote(node.key), limit));
    return items.first(limit);
}

}  // namespace circuit::policy
