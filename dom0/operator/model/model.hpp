// SPDX-License-Identifier: GPL-2.0-or-later
// What the operator knows of VMs, links and circuits. It sends nothing and decides nothing.
#pragma once

#include <map>
#include <set>
#include <string>

#include "operator/model/announcements.hpp"
#include "operator/model/event_log.hpp"
#include "operator/model/records.hpp"

namespace circuit::control {

struct Model {
    [[nodiscard]] PeerId proxy_of(PeerId vm) const { return directory.vms().at(vm).proxy; }
    [[nodiscard]] Link* link_between(PeerId caller, PeerId callee);
    [[nodiscard]] Link* link_of(PeerId end, LinkId untrusted_id);
    Link& add_link(LinkId id, PeerId owner, PeerId mapper);

    [[nodiscard]] Circuit* circuit_of(PeerId end, CircuitId untrusted_id);
    Circuit& enter(Circuit circuit, Ruling ruling, Instant now);
    [[nodiscard]] bool has_room_for_client(PeerId vm) const;

    void count(PeerId id, std::uint64_t Counters::*counter, std::uint64_t amount = 1);

    [[nodiscard]] Parties parties(PeerId caller, std::optional<PeerId> callee,
                                  const circuit_msg_setup& setup) const;
    [[nodiscard]] std::string describe(PeerId id) const;
    [[nodiscard]] std::string name_of(PeerId id) const;
    // The same, but a network VM answers for its proxy.
    [[nodiscard]] std::string culprit(PeerId id) const;

    Directory directory;
    std::map<PeerId, Peer> peers;
    std::map<LinkId, Link> links;
    std::set<LinkId> unready_links;
    std::map<CircuitId, Circuit> circuits;  // by number
    Announcements announcements;
    Counters totals;
    std::uint64_t progress = 0;      // goes up for each message of a guest that does some good
    const char* latest_change = "";  // why flows were last judged again
};

}  // namespace circuit::control
