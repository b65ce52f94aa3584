// SPDX-License-Identifier: GPL-2.0-or-later
// One guest's link: its turn, and which of its parts gets each message.
#pragma once

#include "proxy/guest/inbound_calls.hpp"
#include "proxy/guest/outbound_calls.hpp"

namespace circuit::proxy {

class GuestLink final : private CircuitLink {
  public:
    [[nodiscard]] static Result<std::unique_ptr<GuestLink>> attach(
        Context& context, std::unique_ptr<Domain> domain, std::shared_ptr<VmResources> resources,
        const circuit_msg_link& attach);

    // One turn. Returns true if there is more to do; after an error, shut the link down.
    [[nodiscard]] Result<bool> serve();
    // Saves what can be saved. Only destruction may follow.
    void shut_down();

    // From the operator.
    void set_facts(const LinkFacts& facts);
    void introduce(const TransportSetup& introduction) { outbound_.introduce(introduction); }
    // `call` is null if it is over.
    void route(const TransportSetup& route, std::unique_ptr<Call> call) {
        inbound_.route(route, std::move(call));
    }
    void kill(CircuitId id);
    void on_verdict(const FlowMessage& answer);
    void on_dns_noted(CircuitId id);
    void on_others_waiting();
    void expire_verdicts();
    void report_usage();
    void announce();

  private:
    GuestLink(Context& context, std::unique_ptr<Domain> domain,
              std::shared_ptr<VmResources> resources, LinkPages pages,
              const circuit_msg_link& attach);

    [[nodiscard]] const LinkFacts& facts() const override { return facts_; }
    [[nodiscard]] Domain& domain() override { return *domain_; }
    void send(Bytes message) override { pages_.send(message); }
    void ring(std::uint32_t guest_bell) override { pages_.ring(guest_bell); }
    void wake(std::uint32_t bell) override;
    [[nodiscard]] bool may_transfer(std::uint32_t bell) override {
        return scheduler_.may_transfer(bell);
    }
    [[nodiscard]] bool may_ask_again(std::uint32_t bell) override {
        return scheduler_.may_ask_again(bell);
    }
    void count_asking_again(Duration time) override { scheduler_.count_asking_again(time); }
    void count_dropped(std::uint64_t datagrams) override { reports_.count_dropped(datagrams); }
    void warn(const char* what) override { reports_.warn(what); }

    [[nodiscard]] Result<bool> take_turn();
    // These two return true if more may be waiting.
    [[nodiscard]] Result<bool> hear_guest();
    [[nodiscard]] Result<bool> receive_messages(int most, Duration time);

    // In the reverse of the order of teardown.
    Context& context_;
    LinkId id_;
    std::uint64_t nonce_;
    LinkFacts facts_{};
    std::shared_ptr<VmResources> resources_;
    std::unique_ptr<Domain> domain_;
    Watch watch_;
    LinkPages pages_;
    LinkReports reports_{id_, context_, *resources_};
    Scheduler scheduler_{id_, context_, *resources_};
    CircuitTable table_{*this, resources_, context_, pages_, reports_, scheduler_};
    OutboundCalls outbound_{id_, context_, *resources_, pages_, reports_, table_};
    InboundCalls inbound_{id_, context_, *resources_, pages_, reports_, table_};

    std::optional<circuit_msg_answer> early_answer_;  // no later message is read before it
    bool signalled_ = false;
    bool muted_ = false;
};

}  // namespace circuit::proxy
