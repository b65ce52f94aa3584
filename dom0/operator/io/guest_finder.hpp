// SPDX-License-Identifier: GPL-2.0-or-later
// Follows guests in xenstore as they come and go, and connects to the channels that they publish.
#pragma once

#include <map>
#include <string>

#include "common/xenstore.hpp"
#include "operator/io/channels.hpp"

namespace circuit::control {

class GuestFinder {
  public:
    GuestFinder(EventLoop& loop, Channels& channels, Xenstore store);

    [[nodiscard]] Result<> start();
    // Follows a reload that names other network VMs.
    void settle();

  private:
    // Where a guest's module, or the proxy in a network VM, offers its channel.
    struct Door {
        PeerId peer = 0;
        std::string path;
        std::size_t epoch_digits = 0;
        std::string epoch = {};  // the latest that was tried
        int attempts = 0;        // that failed, on that epoch
    };
    struct Guest {
        PeerId peer = 0;
        std::string name;
        std::vector<Door> doors;  // the module's first
        bool watched = false;
        TokenBucket events;
    };

    void on_events();
    void scan();
    void refresh(std::uint16_t domid);
    void add(std::uint16_t domid, PeerId peer, const std::string& name);
    void add_proxy_door(std::uint16_t domid, Guest& guest);
    // Returns false if it is worth trying again.
    [[nodiscard]] bool connect(std::uint16_t domid, Door& door);
    void unwatch(std::uint16_t domid, Guest& guest);
    void watch(std::uint16_t domid, Guest& guest);
    void look_again_later(std::uint16_t domid, Guest& guest);
    void resume_watches();

    EventLoop& loop_;
    Channels& channels_;
    Xenstore store_;
    Watch store_watch_;
    Timer resume_timer_;
    std::map<std::uint16_t, Guest> guests_;
    std::map<PeerId, std::string> network_vms_;  // as the doors have them
};

}  // namespace circuit::control
