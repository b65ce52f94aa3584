// SPDX-License-Identifier: GPL-2.0-or-later
// One guest's link, and the circuits on it.
#pragma once

#include <bitset>
#include <deque>
#include <memory>
#include <unordered_map>
#include <vector>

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
    void introduce(const circuit_msg_setup& setup);
    void kill(CircuitId id);
    void on_verdict(const FlowMessage& answer);
    void expire_verdicts();
    void report_usage();

    // For its circuits.
    [[nodiscard]] LinkId id() const { return id_; }
    [[nodiscard]] Context& context() { return context_; }
    [[nodiscard]] Domain& domain() { return *domain_; }
    [[nodiscard]] LinkPages& pages() { return pages_; }
    [[nodiscard]] const std::shared_ptr<Account>& account() const { return account_; }
    void schedule(std::uint32_t bell);
    void count_dropped(std::uint64_t datagrams);
    // `what` is a literal.
    void warn(const char* what, const std::string& detail = "");

  private:
    GuestLink(Context& context, std::unique_ptr<Domain> domain, std::shared_ptr<Account> account,
              LinkPages pages, const circuit_msg_link& attach);

    [[nodiscard]] Result<> open_circuit(const circuit_msg_setup& setup);
    // Returns true if more may be waiting.
    [[nodiscard]] Result<bool> receive_messages(int budget);
    void enqueue(std::uint32_t bell);
    void conclude(std::uint32_t bell, const Result<Turn>& turn);
    void report_closed(CircuitId id, const Error& error);

    // In the reverse of the order of teardown.
    Context& context_;
    LinkId id_;
    std::uint16_t domid_;
    std::shared_ptr<Account> account_;
    std::unique_ptr<Domain> domain_;
    Watch watch_;
    LinkPages pages_;
    std::vector<std::unique_ptr<Circuit>> circuits_;  // by our bell

    std::unordered_map<CircuitId, std::uint32_t> bells_;
    std::vector<std::uint32_t> free_bells_;
    std::deque<std::uint32_t> run_queue_;
    std::bitset<CIRCUIT_BELLS> queued_;
    bool signalled_ = false;
    std::uint64_t dropped_ = 0;
    Timer drop_report_;
};

}  // namespace circuit::proxy
