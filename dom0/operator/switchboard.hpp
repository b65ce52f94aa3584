// SPDX-License-Identifier: GPL-2.0-or-later
// The operator's decisions: messages in, messages out. It knows no Xen, socket or clock.
#pragma once

#include <map>
#include <string>

#include "operator/call_queue.hpp"
#include "operator/roll_call.hpp"
#include "operator/uplink.hpp"

namespace circuit::control {

// It keeps the peers, links and circuits itself, and joins the parts that decide the rest.
class Switchboard final : private Reception::Lines, private CallQueue::Lines {
  public:
    explicit Switchboard(Outlet& outlet);

    [[nodiscard]] PeerId add_vm(std::uint16_t domid, std::string name);
    void remove_vm(PeerId id);
    // Returns the number of open circuits that it resets.
    std::size_t set_policy(policy::Policy policy);
    void set_host(Host host);

    [[nodiscard]] std::vector<SavedRecord> snapshot() const;
    // With the policy in force, and in place of the first add_vm().
    void restore(const std::vector<SavedRecord>& records);
    // Whether a peer of the last operator has yet to announce its links.
    [[nodiscard]] bool is_resuming() const { return !roll_.is_over(); }

    // Call clock_moved() at this time, and whenever the wall clock is set.
    [[nodiscard]] std::optional<policy::Time> next_expiry() const { return next_expiry_; }
    void clock_moved();
    void start_ended(const std::string& vm, const std::string& failure);

    void channel_opened(PeerId id);
    // Also for a channel that could not be opened.
    void channel_closed(PeerId id, const Error& reason);
    // After an error, the caller drops the channel and calls channel_closed().
    [[nodiscard]] Result<> receive(PeerId from, const Message& message);
    // Goes up for each message of a guest that does some good.
    [[nodiscard]] std::uint64_t progress() const { return progress_; }
    // Whether another VM than `id` is making calls, or has a circuit that may be busy.
    [[nodiscard]] bool are_others_waiting(PeerId id) const;
    // `limit` is a literal.
    void report_slowing(PeerId id, const char* limit) override;
    void note_call_cost(Duration time) { calls_.note_cost(time); }

    // Does what is best done once after many changes. Call it while unsettled() holds.
    void settle();
    [[nodiscard]] bool unsettled() const;
    // Call settle() at this time too.
    [[nodiscard]] std::optional<Instant> next_release() const { return next_release_; }

    // Call tick() every limits::tick while this is true.
    [[nodiscard]] bool needs_ticks() const;
    void tick();

    // Asks the ends for each circuit's `usage`, and the proxy for its table's counters.
    void request_usage();
    [[nodiscard]] bool usage_complete() const;

    // For the administrator. Returns the number of open circuits that `chosen` picks.
    std::size_t kill_circuits(const std::function<bool(const Circuit&)>& chosen);

    [[nodiscard]] const Directory& directory() const { return directory_; }
    [[nodiscard]] const Peer& peer(PeerId id) const { return peers_.at(id); }
    [[nodiscard]] const std::map<CircuitId, Circuit>& circuits() const { return circuits_; }
    [[nodiscard]] std::size_t link_count() const { return links_.size() - unready_links_.size(); }
    [[nodiscard]] const Counters& totals() const { return totals_; }
    [[nodiscard]] const Judge& judge() const { return judge_; }
    // By their proxies. dom0's is always there, and the others while the policy names them.
    [[nodiscard]] const std::map<PeerId, Uplink>& uplinks() const { return uplinks_; }
    [[nodiscard]] const PortBook& ports() const { return uplinks_.at(proxy_peer).ports; }
    [[nodiscard]] bool has_table_counters() const;
    [[nodiscard]] std::string describe(PeerId id) const;
    [[nodiscard]] const EventLog& events() const { return events_; }
    [[nodiscard]] EventLog& events() { return events_; }
    [[nodiscard]] Parties parties(PeerId caller, std::optional<PeerId> callee,
                                  const circuit_msg_setup& setup) const;

  private:
    // switchboard.cpp: peers.
    [[nodiscard]] Result<> on_hello(PeerId from, const circuit_msg_hello& untrusted_hello);
    [[nodiscard]] Result<> on_claim(PeerId from, const circuit_msg_claim& untrusted_claim);
    void on_ready(PeerId id);
    void part_with(PeerId id);
    void send_config(PeerId id);
    void send_configs();
    void count(PeerId id, std::uint64_t Counters::*counter, std::uint64_t amount = 1);
    void count_reported_violation(PeerId reporter, PeerId accused);
    void count_late_violation(const circuit_msg_status& untrusted_status);
    void warn(PeerId about, const char* topic, const std::string& text);
    void report(const Circuit& circuit, EventKind kind, std::string message, std::string rule = {});
    void report_violation(PeerId offender, std::string message);
    [[nodiscard]] std::string name_of(PeerId id) const;
    // The same, but a network VM answers for its proxy.
    [[nodiscard]] std::string culprit(PeerId id) const;

    // switchboard_fairness.cpp
    [[nodiscard]] bool has_room_for_call(PeerId caller, PeerId callee) override;
    [[nodiscard]] bool is_anyone_waiting() const override;
    [[nodiscard]] bool has_lasting_circuit(const Link& link) const;
    void on_calls_taken(PeerId from, const circuit_msg_status& untrusted_status);
    [[nodiscard]] Result<> on_limit_reached(PeerId from,
                                            const circuit_msg_status& untrusted_status);
    // Returns false if the same was reported a moment ago.
    bool report_limit(PeerId id, const char* topic, std::string message);

    // switchboard_uplinks.cpp
    [[nodiscard]] PeerId proxy_of(PeerId vm) const { return directory_.vms().at(vm).proxy; }
    [[nodiscard]] Uplink& uplink_of(PeerId vm) { return uplinks_.at(proxy_of(vm)); }
    void add_uplink(PeerId proxy);
    // Call the first before the directory has the policy, and give its result to the second after.
    [[nodiscard]] std::vector<PeerId> leave_uplinks(const policy::Policy& next);
    void join_uplinks(const std::vector<PeerId>& moved);
    void tables_changed();
    [[nodiscard]] Result<> on_host_addresses(PeerId from, const Message& untrusted_message);

    // switchboard_links.cpp
    [[nodiscard]] Link* link_between(PeerId caller, PeerId callee);
    [[nodiscard]] Link* link_of(PeerId end, LinkId untrusted_id);
    Link& add_link(LinkId id, PeerId owner, PeerId mapper);
    Link& create_link(PeerId owner, PeerId mapper);
    void request_offer_if_ready(Link& link);
    void tell_link_down(PeerId end, LinkId id);
    [[nodiscard]] Result<> on_link_offer(PeerId from, const circuit_msg_link& untrusted_offer);
    [[nodiscard]] Result<> on_link_ready(PeerId from, LinkId untrusted_id);
    void on_link_failed(PeerId from, const circuit_msg_status& untrusted_status);
    void drop_link(Link& link, std::optional<PeerId> already_knows, bool out_of_resources = false);
    void give_up(const Circuit& circuit, bool out_of_resources);
    void drop_links_of(PeerId id);
    void tick_links();

    // switchboard_setup.cpp: from CONNECT to the introduction.
    [[nodiscard]] Result<> on_connect(PeerId from, const Message& untrusted_message);
    [[nodiscard]] Ruling rule_on(Occasion occasion, PeerId caller, const circuit_msg_setup& setup,
                                 const std::vector<std::string>& kept_names = {});
    [[nodiscard]] std::optional<Error> obstacle(PeerId caller, std::optional<PeerId> callee,
                                                const circuit_msg_setup& setup) const;
    [[nodiscard]] const char* exceeded_limit(PeerId caller, PeerId callee);
    [[nodiscard]] const char* exceeded_line_limit(PeerId caller, PeerId callee);
    void turn_away(PeerId caller, PeerId callee, const circuit_msg_setup& setup, const char* limit);
    void admit(PeerId caller, PeerId callee, const circuit_msg_setup& setup, Ruling ruling,
               std::unique_ptr<const Call> call = {});
    Circuit& enter(Circuit circuit, Ruling ruling);
    void introduce(Circuit& circuit);
    const circuit_msg_setup& deliver_call(CircuitId number) override;
    void tell_of(const Circuit& circuit, PeerId end, std::uint16_t type);
    void reject(PeerId caller, const circuit_msg_setup& setup, int error);

    // switchboard_proxy.cpp: what only the proxy says, or is told.
    [[nodiscard]] Result<> receive_from_proxy(PeerId from, const Message& message);
    void on_call(PeerId from, const circuit_msg_setup& setup, const CallMessage& untrusted_call);
    [[nodiscard]] bool has_room_for_client(PeerId vm) const override;
    void put_through(const Call& call, PeerId vm, const Endpoint& destination,
                     policy::Decision decision) override;
    void count_client(PeerId proxy, std::uint64_t Counters::*counter) override {
        count(proxy, counter);
    }
    void on_flow_query(PeerId from, const FlowMessage& untrusted_query);
    [[nodiscard]] FlowVerdict judge_peer(Occasion occasion, const Circuit& circuit,
                                         const Endpoint& peer);
    [[nodiscard]] Result<> on_dns_answer(PeerId from, const Message& untrusted_message);
    [[nodiscard]] Address source_toward(const Circuit& circuit, const Address& peer) const;
    void send_facts(Link& link);

    // switchboard_circuits.cpp: from the introduction to the end.
    [[nodiscard]] Circuit* circuit_of(PeerId end, CircuitId untrusted_id);
    void on_closed(PeerId from, const circuit_msg_status& untrusted_status);
    void close_end(Circuit& circuit, PeerId end);
    void on_usage(PeerId from, const circuit_msg_usage& untrusted_usage);
    void evict_closing_call(PeerId caller);
    // With `proxy`, only the flows through that one.
    std::size_t judge_again(const char* change, std::optional<PeerId> proxy = {});
    [[nodiscard]] std::optional<Ruling> judge_again(const Circuit& circuit);
    void kill(Circuit& circuit, const char* why, std::string rule = {});
    void unqueue(Circuit& circuit);
    void forget(CircuitId number);

    // switchboard_resume.cpp
    [[nodiscard]] std::optional<PeerId> other_end(PeerId from,
                                                  const circuit_msg_link& untrusted_link) const;
    [[nodiscard]] Result<> on_announcement(PeerId from, const Message& untrusted_message);
    void tick_roll_call();
    void stop_waiting_for(PeerId id);
    void reconcile(Pairing pairing);
    Link& adopt_link(LinkId id, PeerId owner, PeerId mapper);
    void adopt_circuit(Link& link, PeerId speaker, const ResumedCircuit& untrusted_account,
                       const circuit_msg_setup* untrusted_other);

    // switchboard_state.cpp
    void remember_vms();
    [[nodiscard]] CircuitId next_circuit_id();

    template <typename Body>
    void send(PeerId to, const Body& body) {
        outlet_.send(to, bytes_of(body));
    }

    Outlet& outlet_;
    Directory directory_;
    EventLog events_{outlet_};
    Judge judge_{directory_, outlet_};
    std::map<PeerId, Uplink> uplinks_;

    std::map<PeerId, Peer> peers_;
    std::map<LinkId, Link> links_;
    std::set<LinkId> unready_links_;
    std::map<CircuitId, Circuit> circuits_;  // by number
    CallQueue calls_{outlet_, *this};
    std::optional<Instant> next_release_;
    Instant proxies_busy_until_;
    RollCall roll_;
    std::set<PeerId> changed_hosts_;  // proxies whose machines have new addresses
    std::optional<policy::Time> next_expiry_;
    const char* latest_change_ = "";  // why flows were last judged again
    Counters totals_;
    std::uint64_t progress_ = 0;
    CircuitId last_circuit_ = 0;
    CircuitId reserved_circuits_ = 0;   // the state file allows ids up to this
    CircuitId inherited_circuits_ = 0;  // earlier operators gave out none above this
    std::uint64_t last_usage_request_ = 0;
};

}  // namespace circuit::control
