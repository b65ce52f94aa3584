// SPDX-License-Identifier: GPL-2.0-or-later
// Follows guests in xenstore as they come and go, and connects to the channels that they publish.
#pragma once

#include <map>
#include <string>

#include "operator/exchange.hpp"
#include "operator/xenstore.hpp"

namespace circuit::control {

class GuestFinder {
  public:
    GuestFinder(EventLoop& loop, Exchange& exchange, Xenstore store);

    [[nodiscard]] Result<> start();

  private:
    struct Guest {
        PeerId peer = 0;
        std::string name;
        std::string epoch;  // the latest that was tried
        int attempts = 0;   // that failed, on that epoch
        bool watched = false;
        TokenBucket events;
    };

    void on_events();
    void scan();
    void refresh(std::uint16_t domid);
    void connect(std::uint16_t domid, Guest& guest);
    void watch(std::uint16_t domid, Guest& guest);
    void look_again_later(std::uint16_t domid, Guest& guest);
    void resume_watches();

    EventLoop& loop_;
    Exchange& exchange_;
    Xenstore store_;
    Watch store_watch_;
    Timer resume_timer_;
    std::map<std::uint16_t, Guest> guests_;
};

}  // namespace circuit::control
