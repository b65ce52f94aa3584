// SPDX-License-Identifier: GPL-2.0-or-later
// What the operator does for a proxy, and not for a guest's module.
#pragma once

#include <set>

#include "operator/admit/introductions.hpp"
#include "operator/circuits/proxy_queries.hpp"
#include "operator/core/role.hpp"
#include "operator/model/model.hpp"
#include "operator/model/platform.hpp"
#include "operator/model/reporter.hpp"
#include "operator/ports/uplinks.hpp"

namespace circuit::control {

class ProxyRole final : public Role {
  public:
    ProxyRole(Platform& platform, Model& model, Reporter& reporter, Introductions& introductions,
              Uplinks& uplinks, ProxyQueries& queries)
        : platform_(platform),
          model_(model),
          reporter_(reporter),
          introductions_(introductions),
          uplinks_(uplinks),
          queries_(queries) {}

    void on_greeted(PeerId id) override;
    void on_ready(PeerId id) override;
    void on_lost(PeerId id) override;
    void on_connect(PeerId from, const circuit_msg_setup& setup,
                    const Message& untrusted_message) override;
    [[nodiscard]] Result<> receive(PeerId from, const Message& untrusted_message) override;

    // Proxies whose machines have had new addresses since the last call.
    [[nodiscard]] std::set<PeerId> take_changed_hosts() {
        return std::exchange(changed_hosts_, {});
    }
    void remove(PeerId id) { changed_hosts_.erase(id); }

  private:
    [[nodiscard]] Result<> on_host_addresses(PeerId from, const Message& untrusted_message);

    Platform& platform_;
    Model& model_;
    Reporter& reporter_;
    Introductions& introductions_;
    Uplinks& uplinks_;
    ProxyQueries& queries_;
    std::set<PeerId> changed_hosts_;
};

}  // namespace circuit::control
