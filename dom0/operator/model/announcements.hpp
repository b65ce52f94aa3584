// SPDX-License-Identifier: GPL-2.0-or-later
// After a restart: whom the operator still waits for, and what the others say that they have.
// Nothing here is believed, or costs anyone but its speaker, until the other end has spoken too.
#pragma once

#include <map>
#include <optional>
#include <vector>

#include "common/message.hpp"
#include "operator/model/directory.hpp"

namespace circuit::control {

struct AnnouncedLink {
    LinkId id = 0;
    std::uint64_t nonce = 0;
    std::map<CircuitId, ResumedCircuit> circuits = {};
    // The proxy's questions about those circuits, which have no answer before they are adopted.
    std::vector<std::vector<std::uint8_t>> questions = {};
};

// What two peers have said of their link. At least one of them has one.
struct Pairing {
    struct End {
        PeerId peer = 0;
        std::optional<AnnouncedLink> link;
    };
    std::array<End, 2> ends;
};

class Announcements {
  public:
    void expect(PeerId peer);
    [[nodiscard]] bool awaits(PeerId peer) const { return ticks_left_.contains(peer); }
    [[nodiscard]] bool is_over() const { return ticks_left_.empty(); }
    // Returns those whose time is up.
    [[nodiscard]] std::vector<PeerId> tick();

    // These two return false if the link is not to be kept.
    [[nodiscard]] bool add_link(PeerId from, PeerId other, const circuit_msg_link& untrusted_link);
    [[nodiscard]] bool add_circuit(PeerId from, const ResumedCircuit& untrusted_circuit);
    void remove_link(PeerId from, LinkId untrusted_id);
    void remove_circuit(PeerId from, CircuitId untrusted_id);
    void remove_all_of(PeerId from) { said_.erase(from); }
    // Returns false unless it is about an announced link, and there is room for it.
    [[nodiscard]] bool hold_question(PeerId from, LinkId untrusted_link, Bytes question);

    // The peer has no more to say. Returns the links that nobody else is awaited for.
    [[nodiscard]] std::vector<Pairing> finish(PeerId peer);

  private:
    struct Statement {
        std::map<PeerId, AnnouncedLink> links;  // by the other end
        std::map<LinkId, PeerId> others;
        std::size_t items = 0;  // only counts up
    };

    [[nodiscard]] AnnouncedLink* find(PeerId from, LinkId untrusted_id);
    [[nodiscard]] std::optional<AnnouncedLink> take(PeerId from, PeerId other);

    std::map<PeerId, int> ticks_left_;
    std::map<PeerId, Statement> said_;
};

}  // namespace circuit::control
