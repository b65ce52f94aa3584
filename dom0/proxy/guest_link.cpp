// SPDX-License-Identifier: GPL-2.0-or-later
#include "proxy/guest_link.hpp"

#include <netinet/in.h>

#include <fmt/core.h>

#include "common/log.hpp"
#include "proxy/tcp_circuit.hpp"
#include "proxy/udp_circuit.hpp"

namespace circuit::proxy {
namespace {

constexpr int messages_in_full_ring = CIRCUIT_LINK_RING_SIZE / sizeof(circuit_msg_status);

bool is_link_message(std::uint16_t type) {
    return type >= CIRCUIT_MSG_ACCEPT && type <= CIRCUIT_MSG_RING_RELEASED;
}

// To a guest's program, the proxy's own shortages are all one.
int errno_for_guest(const Error& error) {
    if (error.violation) return ECONNRESET;
    const bool shortage = error.code == EMFILE || error.code == ENFILE || error.code == ENOMEM ||
                          error.code == ENOSPC;
    return shortage ? ENOBUFS : error.code;
}

}  // namespace

circuit_msg_answer make_refusal(CircuitId id, std::uint64_t cookie, int error) {
    auto answer = make_message<circuit_msg_answer>(CIRCUIT_MSG_REFUSE);
    answer.id = id;
    answer.cookie = cookie;
    answer.error = error;
    return answer;
}

Result<std::unique_ptr<GuestLink>> GuestLink::attach(Context& context,
                                                     std::unique_ptr<Domain> domain,
                                                     std::shared_ptr<Account> account,
                                                     const circuit_msg_link& attach) {
    auto pages = LinkPages::map(*domain, attach);
    if (!pages) return error_of(pages);
    std::unique_ptr<GuestLink> link(
        new GuestLink(context, std::move(domain), std::move(account), std::move(*pages), attach));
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
                     std::shared_ptr<Account> account, LinkPages pages,
                     const circuit_msg_link& attach)
    : context_(context),
      id_(attach.id),
      domid_(attach.peer_domain),
      nonce_(attach.nonce),
      account_(std::move(account)),
      domain_(std::move(domain)),
      pages_(std::move(pages)),
      circuits_(CIRCUIT_BELL_MESSAGES + 1),
      drop_report_(context.loop(),
                   [this] {
                       auto report = make_message<circuit_msg_usage>(msg_datagrams_dropped);
                       report.id = id_;
                       report.sent = std::exchange(dropped_, 0);
                       context_.report(bytes_of(report));
                   }),
      age_timer_(context.loop(),
                 [this] {
                     account_->udp_peers.age();
                     account_->udp_clients.age();
                     if (!account_->udp_peers.empty() || !account_->udp_clients.empty())
                         start_ageing();
                 }),
      answer_timer_(context.loop(), [this] { expire_calls(); }),
      bandwidth_timer_(context.loop(), [this] { context_.wake(id_); }),
      rest_timer_(context.loop(), [this] { context_.wake(id_); }),
      deaf_timer_(context.loop(), [this] { context_.wake(id_); }) {}

Result<bool> GuestLink::serve() {
    const Stopwatch stopwatch;
    const auto more = take_turn();
    if (!more) return more;
    if (const auto done = moderate(stopwatch.elapsed()); !done) return error_of(done);
    report_limits();
    return more;
}

Result<bool> GuestLink::take_turn() {
    const bool listens = !deaf_timer_.is_running();
    const auto more_messages = listens ? hear_guest() : false;
    if (!more_messages) return more_messages;
    if (!introduced_.empty()) open_next();
    // An answer about a ring should not wait behind bulk transfers.
    if (const auto flushed = pages_.flush(); !flushed) return error_of(flushed);

    if (has_rested()) enqueue(resting_.leave());
    run_queue_.serve([this](std::uint32_t bell) { serve_circuit(bell); });
    const bool more_throttled = serve_throttled();
    if (const auto flushed = pages_.flush(); !flushed) return error_of(flushed);

    // Last, so that its two system calls delay nobody.
    if (listens && std::exchange(signalled_, false)) {
        pace().count_chores(1);
        if (const auto done = domain_->acknowledge(); !done) return error_of(done);
    }
    return *more_messages || more_throttled || !run_queue_.empty() || !introduced_.empty() ||
           has_rested() || (listens && !pages_.sleep());
}

Result<bool> GuestLink::hear_guest() {
    // The message rings are looked at in every turn, so their bell needs no more than the turn.
    pages_.collect([this](std::uint32_t bell) {
        pace().count_chores(1);
        enqueue(bell);
        if (bell < called_bells_.size()) enqueue(called_bells_[bell]);
    });
    return receive_messages(limits::messages_per_turn, time_slice);
}

bool GuestLink::is_excess(Budget& budget, Duration time, ProxyLimit limit) {
    const Instant now = context_.loop().now();
    budget.charge(time, now);
    if (!budget.is_spent(now)) return false;
    if (context_.has_call_window() && account_->asks_who_waits.take({1, Demand::memory / 2}, now)) {
        context_.tell(bytes_of(make_status(msg_others_waiting, id_)));
    }
    if (now >= account_->others_wait_until && !context_.demand().by_others_than(domid_, now))
        return false;
    account_->reached.note(limit);
    return true;
}

Result<> GuestLink::moderate(Duration turn) {
    if (!pace().settle(bells_.size()) &&
        is_excess(account_->idle_signals, turn, ProxyLimit::idle_signals)) {
        deaf_timer_.start(Budget::wait_after(turn));
    }
    if (std::exchange(muted_, deaf_timer_.is_running()) == deaf_timer_.is_running()) return {};
    return watch_.set_events(muted_ ? 0U : std::uint32_t{EPOLLIN});
}

void GuestLink::report_limits() {
    account_->reached.report(context_.loop().now(), [this](ProxyLimit limit) {
        warn(proxy_limit_texts.at(static_cast<std::size_t>(limit)));
        if (!context_.has_call_window()) return;
        context_.report(bytes_of(make_status(msg_limit_reached, id_, static_cast<int>(limit))));
    });
}

void GuestLink::serve_circuit(std::uint32_t bell) {
    if (circuits_[bell]) conclude(bell, circuits_[bell]->take_turn());
}

bool GuestLink::may_transfer(std::uint32_t bell) {
    if ((throttled_.empty() || bell == first_in_line_) &&
        bandwidth().has_credit(context_.loop().now())) {
        return true;
    }
    throttled_.join(bell);
    return false;
}

bool GuestLink::may_ask_again(std::uint32_t bell) {
    if (rest_timer_.is_running()) resting_.join(bell);
    return !rest_timer_.is_running();
}

void GuestLink::count_asking_again(Duration time) {
    if (is_excess(account_->refused_peers, time, ProxyLimit::refused_peers)) {
        rest_timer_.start(Budget::wait_after(time));
    }
}

bool GuestLink::serve_throttled() {
    if (throttled_.empty()) return false;
    for (const Stopwatch stopwatch; !throttled_.empty();) {
        if (!bandwidth().has_credit(context_.loop().now())) {
            bandwidth_timer_.start(bandwidth().wait());
            break;
        }
        const std::uint32_t bell = first_in_line_ = throttled_.leave();
        serve_circuit(bell);
        first_in_line_ = CIRCUIT_BELL_MESSAGES;
        if (stopwatch.elapsed() >= time_slice) return !throttled_.empty();
    }
    return false;
}

Result<bool> GuestLink::receive_messages(int most, Duration time) {
    LinkPages::MessageBuffer buffer;
    const Stopwatch stopwatch;
    for (int count = 0; count < most && (count == 0 || stopwatch.elapsed() < time); ++count) {
        if (early_answer_ && !on_answer(*early_answer_)) return false;
        early_answer_.reset();
        const auto received = pages_.receive(buffer);
        if (!received) return error_of(received);
        if (!*received) return false;
        const Message& message = **received;
        pace().count_chores(1);
        if (!is_link_message(message.type())) return violation("a message is not one for a link");
        // Each of them starts as a status does, with the circuit's id.
        const CircuitId id = message.as<circuit_msg_status>().id;
        if (const auto bell = bells_.find(id); bell != bells_.end()) {
            conclude(bell->second, circuits_[bell->second]->handle(message));
        } else if (message.type() == CIRCUIT_MSG_ACCEPT || message.type() == CIRCUIT_MSG_REFUSE) {
            early_answer_ = message.as<circuit_msg_answer>();
        } else if (message.type() == CIRCUIT_MSG_CLOSE) {
            if (introduced_.erase(id) != 0) {
                count_call_taken();
                report_closed(id, {ECONNABORTED, "the guest gave up"});
            }
            pass_on(id, {ECONNREFUSED, "the guest gave up"});
        }
    }
    return true;
}

void GuestLink::shut_down() {
    // The guest's last words may be the OPEN or the reset of a stream. If they are nonsense,
    // the streams' own flags still tell which were finished.
    static_cast<void>(receive_messages(messages_in_full_ring, Duration::max()));
    for (auto& circuit : circuits_) {
        if (circuit) circuit->salvage();
        circuit.reset();
    }
    for (auto& [id, routed] : routed_) context_.calls().retry(std::move(routed.call), facts_.vm);
}

void GuestLink::set_facts(const LinkFacts& facts) {
    facts_ = facts;
    bandwidth().set_rate(facts.bandwidth, context_.loop().now());
    bandwidth_timer_.cancel();
    for (const auto& circuit : circuits_) {
        if (circuit) circuit->follow_link_facts();
    }
    context_.wake(id_);
}

void GuestLink::introduce(const TransportSetup& introduction) {
    pace().count_circuit();
    context_.wake(id_);
    if (auto lease = account_->circuits.take(1)) {
        introduced_.emplace(introduction.setup.id, Introduced{introduction, std::move(*lease)});
    } else {
        count_call_taken();
        refuse(introduction.setup, {ENOBUFS, "reached the limit on circuits through the proxy"});
    }
}

void GuestLink::count_call_taken() {
    if (!context_.has_call_window() || ++calls_taken_ < call_window / 2) return;
    calls_taken_ = 0;
    const bool busy = context_.demand().by_anyone(context_.loop().now());
    context_.tell(bytes_of(make_status(msg_calls_taken, id_, busy ? EBUSY : 0)));
}

void GuestLink::open_next() {
    Introduced next = std::move(introduced_.extract(introduced_.begin()).mapped());
    count_call_taken();
    const auto opened = open_circuit(next.introduction, std::move(next.lease));
    if (!opened) refuse(next.introduction.setup, opened.error());
}

void GuestLink::refuse(const circuit_msg_setup& setup, const Error& error) {
    pages_.send(bytes_of(make_refusal(setup.id, setup.cookie, errno_for_guest(error))));
    report_closed(setup.id, error);
}

Result<> GuestLink::open_circuit(const TransportSetup& introduction, Lease lease) {
    Circuit::Origin origin{*this, introduction.setup, next_bell(), std::move(lease), std::nullopt};
    return install(introduction.setup.protocol == IPPROTO_UDP
                       ? UdpCircuit::open(std::move(origin), 0)
                       : TcpCircuit::open(std::move(origin), introduction, std::nullopt),
                   extend_setup<ResumedCircuit>(introduction.setup));
}

std::uint32_t GuestLink::next_bell() {
    assert(context_.limits().circuits.per_vm < CIRCUIT_BELLS);
    if (free_bells_.empty()) {
        free_bells_.push_back(circuits_.size());
        circuits_.emplace_back();
    }
    return free_bells_.back();
}

Result<> GuestLink::install(Result<std::unique_ptr<Circuit>> circuit,
                            const ResumedCircuit& account) {
    if (!circuit) return error_of(circuit);
    const std::uint32_t bell = free_bells_.back();
    free_bells_.pop_back();
    bells_[(*circuit)->id()] = bell;
    circuits_[bell] = std::move(*circuit);
    accounts_.resize(circuits_.size());
    accounts_[bell] = account;
    return {};
}

void GuestLink::conclude(std::uint32_t bell, const Result<Turn>& turn) {
    if (turn && *turn == Turn::again) enqueue(bell);
    if (turn && *turn != Turn::finished) return;

    const Error error = turn ? Error() : turn.error();
    const CircuitId id = circuits_[bell]->id();
    const auto farewell = circuits_[bell]->farewell(errno_for_guest(error));
    circuits_[bell].reset();
    run_queue_.forget(bell);
    bells_.erase(id);
    free_bells_.push_back(bell);
    pages_.send(farewell);
    report_closed(id, error);
}

void GuestLink::hang_up(CircuitId id, const Error& error) {
    pages_.send(bytes_of(make_status(CIRCUIT_MSG_CLOSE, id, errno_for_guest(error))));
    report_closed(id, error);
    context_.wake(id_);
}

void GuestLink::report_closed(CircuitId id, const Error& error) {
    const int code = errno_for_guest(error);
    if (error.violation) warn(error.what, "; its circuit was reset");
    if (code == ENOBUFS) warn(error.what, " (" + std::generic_category().message(error.code) + ")");
    context_.report(bytes_of(
        make_status(CIRCUIT_MSG_CLOSED, id, code, error.violation ? CIRCUIT_STATUS_VIOLATION : 0)));
}

void GuestLink::kill(CircuitId id) {
    const auto killed = failure("the operator ended the circuit", ECONNRESET);
    if (const auto waiting = introduced_.extract(id)) {
        context_.wake(id_);
        count_call_taken();
        return refuse(waiting.mapped().introduction.setup, killed.value());
    }
    const auto bell = bells_.find(id);
    if (bell == bells_.end()) return pass_on(id, killed.value());
    conclude(bell->second, killed);
    context_.wake(id_);
}

void GuestLink::on_dns_noted(CircuitId id) {
    const auto bell = bells_.find(id);
    if (bell != bells_.end()) circuits_[bell->second]->on_dns_noted();
}

void GuestLink::on_verdict(const FlowMessage& answer) {
    const auto bell = bells_.find(answer.id);
    if (bell == bells_.end()) return;
    if (auto* udp = dynamic_cast<UdpCircuit*>(circuits_[bell->second].get())) {
        udp->on_verdict(answer);
    }
}

void GuestLink::on_others_waiting() {
    account_->others_wait_until = context_.loop().now() + Demand::memory;
}

void GuestLink::expire_verdicts() {
    for (const auto& circuit : circuits_) {
        if (auto* udp = dynamic_cast<UdpCircuit*>(circuit.get())) udp->expire_verdicts();
    }
}

void GuestLink::report_usage() {
    for (const auto& circuit : circuits_) {
        if (circuit) context_.report(bytes_of(circuit->usage()));
    }
}

void GuestLink::announce() {
    calls_taken_ = 0;
    auto link = make_message<circuit_msg_link>(CIRCUIT_MSG_RESUME_LINK);
    link.id = id_;
    link.peer_domain = domid_;
    link.nonce = nonce_;
    context_.tell(bytes_of(link));
    const auto tell = [&](ResumedCircuit account, std::uint8_t flags) {
        account.setup.header.type = CIRCUIT_MSG_RESUME_CIRCUIT;
        account.setup.flags |= flags;
        context_.tell(bytes_of(account));
    };
    for (const auto& [id, bell] : bells_) tell(accounts_[bell], 0);
    for (const auto& [id, waiting] : introduced_)
        tell(extend_setup<ResumedCircuit>(waiting.introduction.setup), 0);
    for (const auto& [id, routed] : routed_) tell(account_of(routed), CIRCUIT_SETUP_UNANSWERED);
}

void GuestLink::enqueue(std::uint32_t bell) {
    if (bell < circuits_.size() && circuits_[bell]) run_queue_.wake(bell);
}

void GuestLink::schedule(std::uint32_t bell) {
    enqueue(bell);
    context_.wake(id_);
}

void GuestLink::count_transfer(std::size_t bytes) {
    bandwidth().spend(bytes);
    pace().count_transfer(bytes);
    context_.demand().note(domid_, context_.loop().now());
}

void GuestLink::start_ageing() {
    age_timer_.start(context_.limits().udp_peer_time / UdpTables::ages_kept);
}

void GuestLink::count_dropped(std::uint64_t datagrams) {
    if (datagrams == 0) return;
    dropped_ += datagrams;
    drop_report_.start(limits::report_delay);
}

void GuestLink::warn(const char* what, const std::string& detail) {
    if (account_->log.allows(what, context_.loop().now())) {
        log(Level::warning, fmt::format("domain {}: {}{}", domid_, what, detail));
    }
}

}  // namespace circuit::proxy
