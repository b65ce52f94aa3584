// SPDX-License-Identifier: GPL-2.0-or-later
// Links: their four-step introduction, their time-out and their end.
#pragma once

#include "operator/admit/introductions.hpp"
#include "operator/model/model.hpp"
#include "operator/model/platform.hpp"
#include "operator/model/reporter.hpp"

namespace circuit::control {

class LinkSetup {
  public:
    LinkSetup(Platform& platform, Model& model, Reporter& reporter, Introductions& introductions)
        : platform_(platform), model_(model), reporter_(reporter), introductions_(introductions) {}

    Link& create_link(PeerId owner, PeerId mapper);
    void request_offer_if_ready(Link& link);
    [[nodiscard]] Result<> on_link_offer(PeerId from, const circuit_msg_link& untrusted_offer);
    [[nodiscard]] Result<> on_link_ready(PeerId from, LinkId untrusted_id);
    void send_facts(Link& link);
    void tick();

    void on_link_failed(PeerId from, const circuit_msg_status& untrusted_status);
    void drop_link(Link& link, std::optional<PeerId> already_knows, bool out_of_resources = false);
    void drop_links_of(PeerId id);
    void tell_link_down(PeerId end, LinkId id);

  private:
    void give_up(const Circuit& circuit, bool out_of_resources);

    Platform& platform_;
    Model& model_;
    Reporter& reporter_;
    Introductions& introductions_;
};

}  // namespace circuit::control
