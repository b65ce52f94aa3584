// SPDX-License-Identifier: GPL-2.0-or-later
// The operator's decisions: messages in, messages out. It knows no Xen, socket or clock.
#pragma once

#include <map>
#include <string>

#include "common/log.hpp"
#include "operator/records.hpp"

namespace circuit::control {

// All that the switchboard can do to the world. No call may lead back into the switchboard.
class Outlet {
  public:
    virtual ~Outlet() = default;

    virtual void send(PeerId to, Bytes message) = 0;
    // Bytes that were sent and that the peer has not yet taken.
    [[nodiscard]] virtual std::size_t backlog(PeerId of) const = 0;
    virtual void log(Level level, const std::string& line) = 0;
    [[nodiscard]] virtual Instant now() const = 0;
};

class Switchboard {
  public:
    explicit Switchboard(Outlet& outlet);

    [[nodiscard]] PeerId add_vm(std::uint16_t domid, std::string name);
    void remove_vm(PeerId id);
    void set_policy(policy::Policy policy);
    void set_host(Host host);

    void channel_opened(PeerId id);
    // Also for a channel that could not be opened.
    void channel_closed(PeerId id, const Error& reason);
    // After an error, the caller drops the channel and calls channel_closed().
    [[nodiscard]] Result<> receive(PeerId from, const Message& message);

    // Call tick() every limits::tick while this is true.
    [[nodiscard]] bool needs_ticks() const { return !unready_links_.empty(); }
    void tick();

    // Asks the ends for each circuit's `usage`.
    void request_usage();
    [[nodiscard]] bool usage_complete() const;

    [[nodiscard]] const Directory& directory() const { return directory_; }
    [[nodiscard]] const Peer& peer(PeerId id) const { return peers_.at(id); }
    [[nodiscard]] const std::map<CircuitId, Circuit>& circuits() const { return circuits_; }
    [[nodiscard]] std::size_t link_count() const { return links_.size() - unready_links_.size(); }
    [[nodiscard]] const Counters& totals() const { return totals_; }

  private:
    // switchboard.cpp: peers.
    [[nodiscard]] Result<> on_hello(PeerId from, const circuit_msg_hello& untrusted_hello);
    void send_config(PeerId id);
    void send_configs();
    void count(PeerId id, std::uint64_t Counters::*counter, std::uint64_t amount = 1);
    void count_reported_violation(PeerId reporter, PeerId accused);
    void count_late_violation(const circuit_msg_status& untrusted_status);
    void warn(PeerId about, const char* topic, const std::string& text);
    [[nodiscard]] std::string describe(PeerId id) const;

    // switchboard_links.cpp
    [[nodiscard]] Link* link_between(PeerId caller, PeerId callee);
    [[nodiscard]] Link* link_of(PeerId end, LinkId untrusted_id);
    Link& create_link(PeerId owner, PeerId mapper);
    void request_offer(Link& link);
    [[nodiscard]] Result<> on_link_offer(PeerId from, const circuit_msg_link& untrusted_offer);
    [[nodiscard]] Result<> on_link_ready(PeerId from, LinkId untrusted_id);
    void on_link_failed(PeerId from, const circuit_msg_status& untrusted_status);
    void drop_link(Link& link, std::optional<PeerId> already_knows, bool out_of_resources = false);
    void drop_links_of(PeerId id);

    // switchboard_setup.cpp: from CONNECT to the introduction.
    [[nodiscard]] Result<> on_connect(PeerId from, const circuit_msg_setup& untrusted_setup);
    [[nodiscard]] Ruling judge(PeerId caller, const circuit_msg_setup& setup) const;
    [[nodiscard]] int obstacle(PeerId caller, const Ruling& ruling,
                               const circuit_msg_setup& setup) const;
    [[nodiscard]] const char* exceeded_limit(PeerId caller, PeerId callee);
    void admit(PeerId caller, PeerId callee, const circuit_msg_setup& setup, std::string rule);
    void introduce(Circuit& circuit);
    void reject(PeerId caller, const circuit_msg_setup& setup, int error);
    void on_flow_query(const FlowMessage& query);

    // switchboard_circuits.cpp: from the introduction to the end.
    [[nodiscard]] Circuit* circuit_of(PeerId end, CircuitId untrusted_id);
    void on_closed(PeerId from, const circuit_msg_status& untrusted_status);
    void on_usage(PeerId from, const circuit_msg_usage& untrusted_usage);
    void evict_closing_call(PeerId caller);
    void judge_again();
    void kill(Circuit& circuit);
    void forget(CircuitId id);

    template <typename Body>
    void send(PeerId to, const Body& body) {
        outlet_.send(to, bytes_of(body));
    }

    Outlet& outlet_;
    Directory directory_;
    std::map<PeerId, Peer> peers_;
    std::map<LinkId, Link> links_;
    std::set<LinkId> unready_links_;
    std::map<CircuitId, Circuit> circuits_;
    Counters totals_;
    LinkId last_link_ = 0;
    CircuitId last_circuit_ = 0;
    std::uint64_t last_usage_request_ = 0;
};

}  // namespace circuit::control
