// SPDX-License-Identifier: GPL-2.0-or-later
// The operator's decisions: messages in, messages out. It knows no Xen, socket or clock.
// It owns the model and the parts that act on it, and is all that the layers above see of them.
#pragma once

#include "operator/admit/admission.hpp"
#include "operator/admit/introductions.hpp"
#include "operator/admit/link_setup.hpp"
#include "operator/circuits/closing.hpp"
#include "operator/circuits/proxy_queries.hpp"
#include "operator/circuits/review.hpp"
#include "operator/circuits/usage_reports.hpp"
#include "operator/core/guest_configs.hpp"
#include "operator/core/guest_role.hpp"
#include "operator/core/proxy_role.hpp"
#include "operator/core/role.hpp"
#include "operator/core/sessions.hpp"
#include "operator/model/circuit_ids.hpp"
#include "operator/model/event_log.hpp"
#include "operator/model/model.hpp"
#include "operator/model/platform.hpp"
#include "operator/model/policy_checker.hpp"
#include "operator/model/reporter.hpp"
#include "operator/ports/uplinks.hpp"
#include "operator/resume/adoption.hpp"
#include "operator/resume/snapshots.hpp"

namespace circuit::control {

class Core {
  public:
    explicit Core(Platform& platform);

    [[nodiscard]] PeerId add_vm(std::uint16_t domid, std::string name);
    void remove_vm(PeerId id);
    // Returns the number of open circuits that it resets.
    std::size_t set_policy(policy::Policy policy);
    void set_host(Host host);

    [[nodiscard]] std::vector<SavedRecord> snapshot() const { return snapshots_.snapshot(); }
    // With the policy in force, and in place of the first add_vm().
    void restore(const std::vector<SavedRecord>& records) { snapshots_.restore(records); }
    // Whether a peer of the last operator has yet to announce its links.
    [[nodiscard]] bool is_resuming() const { return !model_.announcements.is_over(); }

    // Call clock_moved() at this time, and whenever the wall clock is set.
    [[nodiscard]] std::optional<policy::Time> next_expiry() const { return next_expiry_; }
    void clock_moved();
    void start_ended(const std::string& vm, const std::string& failure);

    void channel_opened(PeerId id) { sessions_.channel_opened(id); }
    // Also for a channel that could not be opened.
    void channel_closed(PeerId id, const Error& reason) { sessions_.channel_closed(id, reason); }
    // After an error, the caller drops the channel and calls channel_closed().
    [[nodiscard]] Result<> receive(PeerId from, const Message& message);
    // Goes up for each message of a guest that does some good.
    [[nodiscard]] std::uint64_t progress() const { return model_.progress; }
    // Whether another VM than `id` is making calls, or has a circuit that may be busy.
    [[nodiscard]] bool are_others_waiting(PeerId id) const {
        return introductions_.are_others_waiting(id);
    }
    // `limit` is a literal.
    void report_slowing(PeerId id, const char* limit) { reporter_.report_slowing(id, limit); }
    void note_call_cost(Duration time) { introductions_.queue().note_cost(time); }

    // Does what is best done once after many changes. Call it while unsettled() holds.
    void settle();
    [[nodiscard]] bool unsettled() const { return uplinks_.unsettled(); }
    // Call settle() at this time too.
    [[nodiscard]] std::optional<Instant> next_release() const { return next_release_; }

    // Call tick() every limits::tick while this is true.
    [[nodiscard]] bool needs_ticks() const;
    void tick();

    // Asks the ends for each circuit's `usage`, and the proxy for its table's counters.
    void request_usage() { usage_.request(); }
    [[nodiscard]] bool usage_complete() const { return usage_.is_complete(); }

    // For the administrator. Returns the number of open circuits that `chosen` picks.
    std::size_t kill_circuits(const std::function<bool(const Circuit&)>& chosen) {
        return closing_.kill_circuits(chosen);
    }

    [[nodiscard]] const Directory& directory() const { return model_.directory; }
    [[nodiscard]] const Peer& peer(PeerId id) const { return model_.peers.at(id); }
    [[nodiscard]] const std::map<CircuitId, Circuit>& circuits() const { return model_.circuits; }
    [[nodiscard]] std::size_t link_count() const {
        return model_.links.size() - model_.unready_links.size();
    }
    [[nodiscard]] const Counters& totals() const { return model_.totals; }
    [[nodiscard]] const PolicyChecker& checker() const { return checker_; }
    // By their proxies. dom0's is always there, and the others while the policy names them.
    [[nodiscard]] const std::map<PeerId, Uplink>& uplinks() const { return uplinks_.all(); }
    [[nodiscard]] const PortTable& ports() const { return uplinks().at(proxy_peer).ports; }
    [[nodiscard]] bool has_table_counters() const { return uplinks_.has_table_counters(); }
    [[nodiscard]] std::string describe(PeerId id) const { return model_.describe(id); }
    [[nodiscard]] const EventLog& events() const { return events_; }
    [[nodiscard]] EventLog& events() { return events_; }
    [[nodiscard]] Parties parties(PeerId caller, std::optional<PeerId> callee,
                                  const circuit_msg_setup& setup) const {
        return model_.parties(caller, callee, setup);
    }

  private:
    [[nodiscard]] Result<> on_connect(PeerId from, const Message& untrusted_message);
    // Call the first before the directory has the policy, and give its result to the second after.
    [[nodiscard]] std::vector<PeerId> leave_uplinks(const policy::Policy& next);
    void join_uplinks(const std::vector<PeerId>& moved);

    Platform& platform_;
    // Each uses only those before it.
    Model model_;
    EventLog events_{platform_};
    Reporter reporter_{platform_, model_, events_};
    PolicyChecker checker_{model_.directory, platform_};
    CircuitIds ids_{platform_, model_.directory};
    Introductions introductions_{platform_, model_, reporter_};
    LinkSetup link_setup_{platform_, model_, reporter_, introductions_};
    Admission admission_{platform_, model_, events_,        reporter_,
                         checker_,  ids_,   introductions_, link_setup_};
    Uplinks uplinks_{platform_, model_, events_, checker_, admission_};
    Closing closing_{platform_, model_, reporter_, introductions_, uplinks_};
    UsageReports usage_{platform_, model_, uplinks_};
    Review review_{platform_, model_, reporter_, introductions_, admission_, uplinks_, closing_};
    ProxyQueries queries_{platform_, model_, events_, checker_, uplinks_};
    Adoption adoption_{platform_,      model_,      events_,  reporter_, ids_,
                       introductions_, link_setup_, closing_, review_,   queries_};
    Snapshots snapshots_{platform_, model_, checker_, ids_, uplinks_};
    GuestConfigs configs_{platform_, model_, reporter_, snapshots_};
    GuestRole guest_role_{model_, admission_, uplinks_, configs_};
    ProxyRole proxy_role_{platform_, model_, reporter_, introductions_, uplinks_, queries_};
    Roles roles_{guest_role_, proxy_role_};
    Sessions sessions_{platform_,   model_,    reporter_, introductions_,
                       link_setup_, adoption_, roles_};
    std::optional<policy::Time> next_expiry_;
    std::optional<Instant> next_release_;
};

}  // namespace circuit::control
