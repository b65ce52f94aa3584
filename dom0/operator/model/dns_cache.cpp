// SPDX-License-Identifier: GPL-2.0-or-later
#include "operator/model/dns_cache.hpp"

#include <algorithm>

#include "operator/model/limits.hpp"

namespace circuit::control {

void DnsCache::note(const Address& address, const std::string& name, Instant expires) {
    const auto [found, is_new] = entries_.try_emplace(address);
    Entry& entry = found->second;
    if (is_new) entry.place = least_recent_first_.insert(least_recent_first_.end(), address);
    touch(address);

    auto& names = entry.names;
    size_ -= names.size();
    const auto earlier = std::find_if(names.begin(), names.end(),
                                      [&](const Name& known) { return known.text == name; });
    if (earlier != names.end()) {
        // Another program in the VM may still hold the earlier answer.
        expires = std::max(expires, earlier->expires);
        names.erase(earlier);
    } else if (names.size() == limits::dns_names_per_address) {
        names.erase(names.begin());
    }
    names.push_back({name, expires});
    size_ += names.size();

    while (size_ > limits::dns_names_per_vm) {
        size_ -= entries_.extract(least_recent_first_.front()).mapped().names.size();
        least_recent_first_.pop_front();
    }
}

std::vector<std::string> DnsCache::names(const Address& address, Instant time) const {
    std::vector<std::string> names;
    const auto found = entries_.find(address);
    if (found == entries_.end()) return names;
    for (const Name& name : found->second.names) {
        if (name.expires > time) names.push_back(name.text);
    }
    return names;
}

void DnsCache::for_each(
    const std::function<void(const Address&, const std::string&, Instant)>& visit) const {
    for (const Address& address : least_recent_first_) {
        for (const Name& name : entries_.at(address).names) visit(address, name.text, name.expires);
    }
}

void DnsCache::touch(const Address& address) {
    const auto found = entries_.find(address);
    if (found == entries_.end()) return;
    least_recent_first_.splice(least_recent_first_.end(), least_recent_first_, found->second.place);
}

}  // namespace circuit::control
