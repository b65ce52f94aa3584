// SPDX-License-Identifier: GPL-2.0-or-later
// Queues that are served in turn, so that a long one holds up no other. They can be nested.
#pragma once

#include <cstdint>
#include <list>
#include <map>
#include <set>
#include <utility>

namespace circuit::control {

// The innermost queue: numbers, the lowest first.
class Tickets {
  public:
    [[nodiscard]] bool empty() const { return tickets_.empty(); }
    void add(std::uint64_t ticket) { tickets_.insert(ticket); }
    void remove(std::uint64_t ticket) { tickets_.erase(ticket); }
    [[nodiscard]] std::uint64_t take() { return tickets_.extract(tickets_.begin()).value(); }

  private:
    std::set<std::uint64_t> tickets_;
};

template <typename Key, typename Queue>
class Rotation {
  public:
    [[nodiscard]] bool empty() const { return queues_.empty(); }

    template <typename... Rest>
    void add(const Key& key, const Rest&... rest) {
        const auto [place, is_new] = places_.try_emplace(key);
        if (is_new) place->second = queues_.emplace(queues_.end(), key, Queue());
        place->second->second.add(rest...);
    }

    template <typename... Rest>
    void remove(const Key& key, const Rest&... rest) {
        const auto place = places_.find(key);
        if (place == places_.end()) return;
        place->second->second.remove(rest...);
        if (!place->second->second.empty()) return;
        queues_.erase(place->second);
        places_.erase(place);
    }

    [[nodiscard]] std::uint64_t take() {
        auto& [key, queue] = queues_.front();
        const std::uint64_t ticket = queue.take();
        if (queue.empty()) {
            places_.erase(key);
            queues_.pop_front();
        } else {
            queues_.splice(queues_.end(), queues_, queues_.begin());
        }
        return ticket;
    }

  private:
    using Queues = std::list<std::pair<Key, Queue>>;

    Queues queues_;  // none is empty
    std::map<Key, typename Queues::iterator> places_;
};

}  // namespace circuit::control
