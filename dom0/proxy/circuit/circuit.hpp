// SPDX-License-Identifier: GPL-2.0-or-later
// What TCP and UDP circuits share: the opening, the moves between rings, and the guest's CLOSE.
//
//   introduced --accept()--> accepted --OPEN--> open --CLOSE(0)--> draining
//
// One that the proxy called is made at the guest's ACCEPT, and so starts as accepted.
//
// A circuit ends by returning from a call with Turn::finished or an error. Its link then destroys
// it, which unmaps everything, and only after that tells the guest.
#pragma once

#include <optional>
#include <vector>

#include "common/dns_answer.hpp"
#include "common/event_loop.hpp"
#include "proxy/circuit/circuit_link.hpp"
#include "proxy/circuit/circuit_memory.hpp"
#include "proxy/circuit/context.hpp"
#include "proxy/vm/vm_resources.hpp"

namespace circuit::proxy {

[[nodiscard]] circuit_msg_answer make_refusal(CircuitId id, std::uint64_t cookie, int error);

enum class Turn { idle, again, finished };

class Circuit {
  public:
    struct Origin {
        CircuitLink& link;
        Context& context;
        std::shared_ptr<VmResources> resources;
        circuit_msg_setup setup;
        std::uint32_t bell;  // our number for it
        Lease lease;
        std::optional<Lease> client;  // if the proxy called
    };

    explicit Circuit(Origin origin);
    virtual ~Circuit() = default;
    Circuit(const Circuit&) = delete;
    Circuit& operator=(const Circuit&) = delete;

    [[nodiscard]] Result<Turn> take_turn();
    [[nodiscard]] Result<Turn> handle(const Message& message);
    // The last call, when the link goes down.
    virtual void salvage() = 0;
    virtual void follow_link_facts() {}
    void on_dns_noted();
    // Asks for a call of serve().
    void wake();

    [[nodiscard]] CircuitId id() const { return id_; }
    [[nodiscard]] circuit_msg_usage usage();
    // What to tell the guest once this circuit is gone, if anything.
    [[nodiscard]] std::vector<std::uint8_t> farewell(int error);

    // For the parts that a circuit is made of.
    [[nodiscard]] CircuitLink& link() { return link_; }
    [[nodiscard]] LinkId link_id() const { return link_id_; }
    [[nodiscard]] Context& context() { return context_; }
    [[nodiscard]] const std::shared_ptr<VmResources>& resources() const { return resources_; }
    [[nodiscard]] bool reports_dns() const { return (link_.facts().flags & link_reports_dns) != 0; }
    [[nodiscard]] bool is_draining() const { return draining_; }
    [[nodiscard]] CircuitMemory& memory() { return *memory_; }
    void count_transfer(std::size_t bytes);
    [[nodiscard]] bool may_ask_again();
    // Returns a ticket for is_noted(), which is never zero.
    [[nodiscard]] std::uint64_t report(DnsAnswer answer);
    [[nodiscard]] bool is_noted(std::uint64_t ticket) const { return ticket <= answers_noted_; }
    [[nodiscard]] std::uint64_t unnoted() const { return answers_reported_ - answers_noted_; }
    void ask_for_larger_ring();

  protected:
    // Moves what can be moved, within a budget.
    [[nodiscard]] virtual Result<Turn> serve() = 0;
    virtual void set_options(const circuit_options& untrusted_options) = 0;
    // As on a wire, what was written before a reset may still arrive.
    virtual void send_before_reset() = 0;
    // After this, no other thread uses the circuit's memory or socket until the next serve().
    virtual void recall_work() {}

    void accept();
    void ring_guest();
    // Ask before each transfer. If it says no, serve() is called again when it is our turn.
    [[nodiscard]] bool may_transfer();
    // Call in each turn while waiting for `progress` to grow. True if it has not for `patience`.
    [[nodiscard]] bool has_stalled(std::uint64_t progress, Duration patience);

    [[nodiscard]] bool is_accepted() const { return accepted_; }
    [[nodiscard]] bool is_open() const { return memory_.has_value(); }
    [[nodiscard]] bool patience_ran_out() const { return patience_ran_out_; }
    [[nodiscard]] Lease take_lease() { return std::move(lease_); }

  private:
    [[nodiscard]] Result<Turn> on_open(const circuit_msg_open& open);
    [[nodiscard]] Result<Turn> on_close(const circuit_msg_status& untrusted_close);
    [[nodiscard]] Result<Turn> on_ring_message(const Message& message);

    CircuitLink& link_;
    Context& context_;
    std::shared_ptr<VmResources> resources_;
    LinkId link_id_;
    CircuitId id_;
    std::uint64_t cookie_;
    std::uint32_t our_bell_;
    std::uint32_t guest_bell_ = 0;
    Lease lease_;
    std::optional<Lease> client_;
    std::optional<CircuitMemory> memory_;
    std::optional<circuit_options> untrusted_options_;  // the latest, until the next turn
    bool accepted_;
    bool owes_farewell_ = true;
    bool draining_ = false;
    std::uint64_t answers_reported_ = 0;
    std::uint64_t answers_noted_ = 0;

    Timer patience_timer_;
    std::optional<std::uint64_t> progress_;  // when the timer started
    bool patience_ran_out_ = false;
};

}  // namespace circuit::proxy
