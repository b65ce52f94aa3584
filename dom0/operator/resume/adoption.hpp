// SPDX-License-Identifier: GPL-2.0-or-later
// After a restart: takes over the links and circuits on which both ends agree.
#pragma once

#include "operator/admit/introductions.hpp"
#include "operator/admit/link_setup.hpp"
#include "operator/circuits/closing.hpp"
#include "operator/circuits/proxy_queries.hpp"
#include "operator/circuits/review.hpp"
#include "operator/model/circuit_ids.hpp"
#include "operator/model/event_log.hpp"
#include "operator/model/model.hpp"
#include "operator/model/platform.hpp"
#include "operator/model/reporter.hpp"

namespace circuit::control {

class Adoption {
  public:
    Adoption(Platform& platform, Model& model, EventLog& events, Reporter& reporter,
             CircuitIds& ids, Introductions& introductions, LinkSetup& link_setup, Closing& closing,
             Review& review, ProxyQueries& queries)
        : platform_(platform),
          model_(model),
          events_(events),
          reporter_(reporter),
          ids_(ids),
          introductions_(introductions),
          link_setup_(link_setup),
          closing_(closing),
          review_(review),
          queries_(queries) {}

    // RESUME_LINK or RESUME_CIRCUIT.
    [[nodiscard]] Result<> on_announcement(PeerId from, const Message& untrusted_message);
    // The peer has no more to announce.
    void finish(PeerId peer);

  private:
    [[nodiscard]] std::optional<PeerId> other_end(PeerId from,
                                                  const circuit_msg_link& untrusted_link) const;
    void reconcile(Pairing pairing);
    Link& adopt_link(LinkId id, PeerId owner, PeerId mapper);
    void adopt_circuit(Link& link, PeerId speaker, const ResumedCircuit& untrusted_account,
                       const circuit_msg_setup* untrusted_other);

    Platform& platform_;
    Model& model_;
    EventLog& events_;
    Reporter& reporter_;
    CircuitIds& ids_;
    Introductions& introductions_;
    LinkSetup& link_setup_;
    Closing& closing_;
    Review& review_;
    ProxyQueries& queries_;
};

}  // namespace circuit::control
