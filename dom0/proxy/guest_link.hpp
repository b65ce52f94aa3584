// SPDX-License-Identifier: GPL-2.0-or-later
// One guest's link, and the circuits on it.
#pragma once

#include <memory>
#include <unordered_map>
#include <vector>

#include "proxy/account.hpp"
#include "proxy/bell_line.hpp"
#include "proxy/calls.hpp"
#include "proxy/circuit.hpp"
#include "proxy/context.hpp"
#include "proxy/link_pages.hpp"

namespace circuit::proxy {

[[nodiscard]] circuit_msg_answer make_refusal(CircuitId id, std::uint64_t cookie, int error);

class GuestLink {
  public:
    [[nodiscard]] static Result<std::unique_ptr<GuestLink>> attach(Context& context,
                                                                   std::unique_ptr<Domain> domain,
                                                                   std::shared_ptr<Account> account,
                                                                   const circuit_msg_link& attach);

    // One turn. Returns true if there is more to do; after an error, shut the link down.
    [[nodiscard]] Result<bool> serve();
    // Saves what can be saved. Only destruction may follow.
    void shut_down();

    // From the operator.
    void set_facts(const LinkFacts& facts);
    void introduce(const TransportSetup& introduction);
    // `call` is null if it is over.
    void route(const TransportSetup& route, std::unique_ptr<Call> call);
    void kill(CircuitId id);
    void on_verdict(const FlowMessage& answer);
    void on_dns_noted(CircuitId id);
    void on_others_waiting();
    void expire_verdicts();
    void report_usage();
    void announce();

    // For its circuits.
    [[nodiscard]] LinkId id() const { return id_; }
    [[nodiscard]] Context& context() { return context_; }
    [[nodiscard]] Domain& domain() { return *domain_; }
    [[nodiscard]] LinkPages& pages() { return pages_; }
    [[nodiscard]] const std::shared_ptr<Account>& account() const { return account_; }
    [[nodiscard]] const LinkFacts& facts() const { return facts_; }
    [[nodiscard]] bool reports_dns() const { return (facts_.flags & link_reports_dns) != 0; }
    [[nodiscard]] Bandwidth& bandwidth() { return account_->bandwidth; }
    [[nodiscard]] Pace& pace() { return account_->pace; }
    void count_transfer(std::size_t bytes);
    // If not, the circuit is served again when the bandwidth limit and its place in line allow.
    [[nodiscard]] bool may_transfer(std::uint32_t bell);
    // The same for asking about a new UDP peer when the circuit's last one was refused.
    [[nodiscard]] bool may_ask_again(std::uint32_t bell);
    void count_asking_again(Duration time);
    void schedule(std::uint32_t bell);
    void count_dropped(std::uint64_t datagrams);
    // Call it when a UDP peer or client is added.
    void start_ageing();
    // `what` is a literal.
    void warn(const char* what, const std::string& detail = "");
    void warn_of_mark() {
        warn("has sockets without its mark, since the proxy lacks CAP_NET_ADMIN");
    }

  private:
    // A guest's call until it has a socket.
    struct Introduced {
        TransportSetup introduction;
        Lease lease;
    };
    // A call from ROUTE until the guest's answer.
    struct Routed {
        TransportSetup route;
        std::unique_ptr<Call> call;
        Lease circuit;
        Lease client;
        Instant deadline;
    };

    GuestLink(Context& context, std::unique_ptr<Domain> domain, std::shared_ptr<Account> account,
              LinkPages pages, const circuit_msg_link& attach);

    [[nodiscard]] Result<bool> take_turn();
    // Bells and messages. Returns true if more may be waiting.
    [[nodiscard]] Result<bool> hear_guest();
    // Charges `time`. True if the work that took it should now wait.
    [[nodiscard]] bool is_excess(Budget& budget, Duration time, ProxyLimit limit);
    [[nodiscard]] bool has_rested() const { return !resting_.empty() && !rest_timer_.is_running(); }
    [[nodiscard]] Result<> moderate(Duration turn);
    void report_limits();
    void open_next();
    void count_call_taken();
    void refuse(const circuit_msg_setup& setup, const Error& error);
    [[nodiscard]] Result<> open_circuit(const TransportSetup& introduction, Lease lease);
    // The bell stays free until install().
    [[nodiscard]] std::uint32_t next_bell();
    [[nodiscard]] Result<> install(Result<std::unique_ptr<Circuit>> circuit,
                                   const ResumedCircuit& account);
    void serve_circuit(std::uint32_t bell);
    // Returns true if more could go at once.
    [[nodiscard]] bool serve_throttled();
    // Returns true if more may be waiting.
    [[nodiscard]] Result<bool> receive_messages(int most, Duration time);
    void enqueue(std::uint32_t bell);
    void conclude(std::uint32_t bell, const Result<Turn>& turn);
    void report_closed(CircuitId id, const Error& error);

    // In guest_link_calls.cpp. The first returns false if the answer must wait for its ROUTE.
    [[nodiscard]] bool on_answer(const circuit_msg_answer& untrusted_answer);
    [[nodiscard]] Result<> open_called(Routed& routed, std::uint32_t guest_bell);
    [[nodiscard]] static ResumedCircuit account_of(const Routed& routed);
    void hang_up(CircuitId id, const Error& error);
    // Does nothing unless `id` is a routed call.
    void pass_on(CircuitId id, const Error& error);
    void expire_calls();

    // In the reverse of the order of teardown.
    Context& context_;
    LinkId id_;
    std::uint16_t domid_;
    std::uint64_t nonce_;
    LinkFacts facts_{};
    std::shared_ptr<Account> account_;
    std::unique_ptr<Domain> domain_;
    Watch watch_;
    LinkPages pages_;
    std::vector<std::unique_ptr<Circuit>> circuits_;  // by our bell

    std::vector<ResumedCircuit> accounts_;  // by our bell: what a restarted operator is told
    std::unordered_map<CircuitId, std::uint32_t> bells_;
    std::vector<std::uint32_t> free_bells_;
    FairQueue<std::uint32_t> run_queue_;
    bool signalled_ = false;
    std::uint64_t dropped_ = 0;
    Timer drop_report_;
    Timer age_timer_;

    std::map<CircuitId, Introduced> introduced_;
    std::size_t calls_taken_ = 0;  // that the operator has not heard of
    std::map<CircuitId, Routed> routed_;
    std::optional<circuit_msg_answer> early_answer_;  // no later message is read before it
    // For the circuits that we called, our bell by the guest's. A stale entry costs an idle turn.
    std::vector<std::uint16_t> called_bells_;
    Timer answer_timer_;

    BellLine throttled_;
    std::uint32_t first_in_line_ = CIRCUIT_BELL_MESSAGES;
    Timer bandwidth_timer_;
    BellLine resting_;
    Timer rest_timer_;

    // While it runs, the guest's signals wait. Its circuits are still served for the host's.
    Timer deaf_timer_;
    bool muted_ = false;
};

}  // namespace circuit::proxy
