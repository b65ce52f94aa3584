// SPDX-License-Identifier: GPL-2.0-or-later
// Start on demand: clients that are held, and the VMs that they wait for.
#pragma once

#include <functional>
#include <map>
#include <string>
#include <vector>

#include "operator/model/event_log.hpp"
#include "operator/model/model.hpp"
#include "operator/model/platform.hpp"
#include "operator/ports/port_table.hpp"

namespace circuit::control {

class OnDemandStarts {
  public:
    struct Held {
        Call call;
        Parties flow;  // to the VM that it waits for
    };

    OnDemandStarts(Platform& platform, Model& model, EventLog& events, const PortTable& ports)
        : platform_(platform), model_(model), events_(events), ports_(ports) {}

    // Starts the VM that `flow` leads to, or refuses the client.
    void hold(Call call, Parties flow);
    [[nodiscard]] std::vector<Held> take_held(const std::function<bool(const Held&)>& wanted);
    void abandon(std::uint64_t untrusted_cookie);
    // `failure` is empty if the unit succeeded.
    void start_ended(const std::string& name, const std::string& failure);

    [[nodiscard]] bool needs_ticks() const { return !starts_.empty() || !held_.empty(); }
    void tick();

    [[nodiscard]] std::vector<Held> take_all() { return std::exchange(held_, {}); }
    void drop_all() { held_.clear(); }
    [[nodiscard]] bool is_starting(const std::string& name) const { return starts_.contains(name); }
    void forget_unless_awaited(const std::string& name);
    // Returns the clients that need another start.
    [[nodiscard]] std::vector<Held> vm_removed(const std::string& name);

  private:
    struct Start {
        bool unit_running = true;
        int ticks_left = 0;
    };

    void refuse(const Call& call, Event event);
    // Returns why the VM cannot be started, or nothing.
    [[nodiscard]] std::string start(const std::string& name, const Parties& flow);
    void fail_start(const std::string& name, const std::string& why);

    Platform& platform_;
    Model& model_;
    EventLog& events_;
    const PortTable& ports_;
    std::vector<Held> held_;  // oldest first
    std::map<std::string, Start> starts_;
    std::map<std::string, TokenBucket> start_rates_;  // by names from the policy
    TokenBucket all_starts_;
};

}  // namespace circuit::control
