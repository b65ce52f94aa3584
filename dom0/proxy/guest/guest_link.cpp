// SPDX-License-Identifier: GPL-2.0-or-later
#include "proxy/guest/guest_link.hpp"

#include "proxy/udp/udp_circuit.hpp"

namespace circuit::proxy {
namespace {

constexpr int messages_in_full_ring = CIRCUIT_LINK_RING_SIZE / sizeof(circuit_msg_status);

bool is_link_message(std::uint16_t type) {
    return type >= CIRCUIT_MSG_ACCEPT && type <= CIRCUIT_MSG_RING_RELEASED;
}

}  // namespace

Result<std::unique_ptr<GuestLink>> GuestLink::attach(Context& context,
                                                     std::unique_ptr<Domain> domain,
                                                     std::shared_ptr<VmResources> resources,
                                                     const circuit_msg_link& attach) {
    auto pages = LinkPages::map(*domain, attach);
    if (!pages) return error_of(pages);
    std::unique_ptr<GuestLink> link(
        new GuestLink(context, std::move(domain), std::move(resources), std::move(*pages), attach));
    auto watch = context.loop().watch(link->domain_->event_fd(), EPOLLIN,
                                      [self = link.get()](std::uint32_t) {
                                          self->signalled_ = true;
                                          self->context_.wake(self->id_);
                                      });
    if (!watch) return error_of(watch);
    link->watch_ = std::move(*watch);
    return link;
}

GuestLink::GuestLink(Context& context, std::unique_ptr<Domain> domain,
                     std::shared_ptr<VmResources> resources, LinkPages pages,
                     const circuit_msg_link& attach)
    : context_(context),
      id_(attach.id),
      nonce_(attach.nonce),
      resources_(std::move(resources)),
      domain_(std::move(domain)),
      pages_(std::move(pages)) {}

Result<bool> GuestLink::serve() {
    const Stopwatch stopwatch;
    const auto more = take_turn();
    if (!more) return more;
    scheduler_.count_link_turn(stopwatch.elapsed(), table_.size());
    if (const bool deaf = !scheduler_.hears_guest(); std::exchange(muted_, deaf) != deaf) {
        if (const auto set = watch_.set_events(deaf ? 0U : std::uint32_t{EPOLLIN}); !set)
            return error_of(set);
    }
    reports_.report_limits();
    return more;
}

Result<bool> GuestLink::take_turn() {
    const bool listens = scheduler_.hears_guest();
    const auto more_messages = listens ? hear_guest() : false;
    if (!more_messages) return more_messages;
    if (!outbound_.empty()) outbound_.open_next();
    // An answer about a ring should not wait behind bulk transfers.
    if (const auto flushed = pages_.flush(); !flushed) return error_of(flushed);

    const bool more_turns = scheduler_.serve([this](std::uint32_t bell) { table_.serve(bell); });
    if (const auto flushed = pages_.flush(); !flushed) return error_of(flushed);

    // Last, so that its two system calls delay nobody.
    if (listens && std::exchange(signalled_, false)) {
        resources_->credit.count_signals(1);
        if (const auto done = domain_->acknowledge(); !done) return error_of(done);
    }
    return *more_messages || more_turns || !outbound_.empty() || (listens && !pages_.sleep());
}

Result<bool> GuestLink::hear_guest() {
    // The message rings are looked at in every turn, so their bell needs no more than the turn.
    pages_.collect([this](std::uint32_t bell) {
        resources_->credit.count_signals(1);
        table_.enqueue(bell);
        inbound_.on_bell(bell);
    });
    return receive_messages(limits::messages_per_turn, time_slice);
}

Result<bool> GuestLink::receive_messages(int most, Duration time) {
    LinkPages::MessageBuffer buffer;
    const Stopwatch stopwatch;
    for (int count = 0; count < most && (count == 0 || stopwatch.elapsed() < time); ++count) {
        if (early_answer_ && !inbound_.on_answer(*early_answer_)) return false;
        early_answer_.reset();
        const auto received = pages_.receive(buffer);
        if (!received) return error_of(received);
        if (!*received) return false;
        const Message& message = **received;
        resources_->credit.count_signals(1);
        if (!is_link_message(message.type())) return violation("a message is not one for a link");
        // Each of them starts as a status does, with the circuit's id.
        const CircuitId id = message.as<circuit_msg_status>().id;
        if (const auto bell = table_.bell_of(id)) {
            table_.conclude(*bell, table_.at(*bell).handle(message));
        } else if (message.type() == CIRCUIT_MSG_ACCEPT || message.type() == CIRCUIT_MSG_REFUSE) {
            early_answer_ = message.as<circuit_msg_answer>();
        } else if (message.type() == CIRCUIT_MSG_CLOSE) {
            outbound_.on_given_up(id);
            inbound_.pass_on(id, {ECONNREFUSED, "the guest gave up"});
        }
    }
    return true;
}

void GuestLink::shut_down() {
    // The guest's last words may be the OPEN or the reset of a stream. If they are nonsense,
    // the streams' own flags still tell which were finished.
    static_cast<void>(receive_messages(messages_in_full_ring, Duration::max()));
    table_.salvage_all();
    inbound_.pass_on_all();
    resources_->unlinked = context_.loop().now();
}

void GuestLink::set_facts(const LinkFacts& facts) {
    facts_ = facts;
    inbound_.set_vm(facts.vm);
    scheduler_.set_bandwidth(facts.bandwidth);
    table_.for_each([](Circuit& circuit) { circuit.follow_link_facts(); });
    context_.wake(id_);
}

void GuestLink::kill(CircuitId id) {
    const auto killed = failure("the operator ended the circuit", ECONNRESET);
    if (outbound_.kill(id, killed.value())) return;
    const auto bell = table_.bell_of(id);
    if (!bell) return inbound_.pass_on(id, killed.value());
    table_.conclude(*bell, killed);
    context_.wake(id_);
}

void GuestLink::on_dns_noted(CircuitId id) {
    if (const auto bell = table_.bell_of(id)) table_.at(*bell).on_dns_noted();
}

void GuestLink::on_verdict(const FlowMessage& answer) {
    const auto bell = table_.bell_of(answer.id);
    if (!bell) return;
    if (auto* udp = dynamic_cast<UdpCircuit*>(&table_.at(*bell))) udp->routes().on_verdict(answer);
}

void GuestLink::on_others_waiting() {
    resources_->others_wait_until = context_.loop().now() + Demand::memory;
}

void GuestLink::expire_verdicts() {
    table_.for_each([](Circuit& circuit) {
        if (auto* udp = dynamic_cast<UdpCircuit*>(&circuit)) udp->routes().expire_verdicts();
    });
}

void GuestLink::report_usage() {
    table_.for_each([this](Circuit& circuit) { context_.report(bytes_of(circuit.usage())); });
}

void GuestLink::announce() {
    auto link = make_message<circuit_msg_link>(CIRCUIT_MSG_RESUME_LINK);
    link.id = id_;
    link.peer_domain = resources_->domid;
    link.nonce = nonce_;
    context_.tell(bytes_of(link));

    std::vector<ResumedCircuit> announcements;
    table_.announce(announcements);
    outbound_.announce(announcements);
    inbound_.announce(announcements);
    for (ResumedCircuit& announcement : announcements) {
        announcement.setup.header.type = CIRCUIT_MSG_RESUME_CIRCUIT;
        context_.tell(bytes_of(announcement));
    }
}

void GuestLink::wake(std::uint32_t bell) {
    table_.enqueue(bell);
    context_.wake(id_);
}

}  // namespace circuit::proxy
