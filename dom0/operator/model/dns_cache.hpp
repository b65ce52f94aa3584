// SPDX-License-Identifier: GPL-2.0-or-later
// The DNS names for which one VM was told each address.
#pragma once

#include <functional>
#include <list>
#include <map>
#include <string>
#include <vector>

#include "common/endpoint.hpp"
#include "common/rate.hpp"

namespace circuit::control {

// An answer that has aged out allows nothing new. It stays until its room is needed, because a
// UDP flow has no other record of why it was allowed.
class DnsCache {
  public:
    void note(const Address& address, const std::string& name, Instant expires);
    // In an order in which note() would make the same cache.
    void for_each(
        const std::function<void(const Address&, const std::string&, Instant)>& visit) const;
    // Those that still hold at `time`, oldest first. Instant::min() gives them all.
    [[nodiscard]] std::vector<std::string> names(const Address& address, Instant time) const;
    // Makes `address` the last to be forgotten.
    void touch(const Address& address);

    [[nodiscard]] std::size_t size() const { return size_; }

  private:
    struct Name {
        std::string text;
        Instant expires;
    };
    struct Entry {
        std::vector<Name> names;
        std::list<Address>::iterator place;
    };

    // Ordered, since a guest chooses the keys and could make them collide in a hash table.
    std::map<Address, Entry> entries_;
    std::list<Address> least_recent_first_;
    std::size_t size_ = 0;  // names, over all entries
};

}  // namespace circuit::control
