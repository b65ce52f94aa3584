// dom0's relay: follows the domains named vmN as they come and go, and carries their frames.
#pragma once

#include <map>
#include <memory>

#include "link.hpp"
#include "xenstore.hpp"

namespace lab {

class Guests {
  public:
    explicit Guests(Link& host);

    void handle(const Frame& frame);
    void watch(Poller& poller) const;
    void service(const Poller& poller);

  private:
    struct Guest {
        std::uint16_t node;
        std::unique_ptr<Link> link;
    };

    void forget_dead_domains();
    void find_new_domains();
    void connect(int domain, Guest& guest);
    void disconnect(Guest& guest);

    Link& host_;
    Xenstore store_;
    std::map<int, Guest> by_domain_;
};

}  // namespace lab
