// SPDX-License-Identifier: GPL-2.0-or-later
#include "proxy/guest/inbound_calls.hpp"

#include "proxy/tcp/tcp_circuit.hpp"
#include "proxy/udp/udp_circuit.hpp"

namespace circuit::proxy {
namespace {

// How often in an answer's time the deadlines are looked at, while any call waits.
constexpr int checks_per_answer_time = 15;

}  // namespace

void InboundCalls::route(const TransportSetup& route, std::unique_ptr<Call> call) {
    const CircuitId id = route.setup.id;
    resources_.credit.count_circuit();
    if (!call) return hang_up(id, {ECONNRESET, "the client is gone"});
    auto circuit = resources_.circuits.take(1);
    auto client = resources_.client_circuits.take(1);
    if (!circuit || !client) {
        hang_up(id, {ENOBUFS, "reached the limit on circuits from outside"});
        return context_.calls().retry(std::move(call), vm_);
    }
    const Duration patience = context_.limits().answer_time;
    routed_.emplace(id, Routed{route, std::move(call), std::move(*circuit), std::move(*client),
                               context_.loop().now() + patience});
    answer_timer_.start(patience / checks_per_answer_time);
}

bool InboundCalls::on_answer(const circuit_msg_answer& untrusted_answer) {
    const CircuitId id = untrusted_answer.id;
    const bool accepts = untrusted_answer.header.type == CIRCUIT_MSG_ACCEPT;
    const auto routed = routed_.find(id);
    if (routed == routed_.end()) {
        if (context_.calls().awaits_route(untrusted_answer.cookie, id_)) return false;
        if (accepts) pages_.send(bytes_of(make_status(CIRCUIT_MSG_CLOSE, id, ECONNRESET)));
    } else if (untrusted_answer.cookie != routed->second.route.setup.cookie) {
        pass_on(id, violation("an answer has the wrong cookie").value());
    } else if (!accepts) {
        pass_on(id, {ECONNREFUSED, "the guest refused"});
    } else {
        const auto opened = open_called(routed->second, untrusted_answer.bell);
        if (!opened) hang_up(id, opened.error());
        routed_.erase(routed);
    }
    return true;
}

void InboundCalls::pass_on(CircuitId id, const Error& error) {
    auto routed = routed_.extract(id);
    if (!routed) return;
    hang_up(id, error);
    context_.calls().retry(std::move(routed.mapped().call), vm_);
}

Result<> InboundCalls::open_called(Routed& routed, std::uint32_t guest_bell) {
    auto origin =
        table_.origin(routed.route.setup, std::move(routed.circuit), std::move(routed.client));
    if (called_bells_.size() <= guest_bell) called_bells_.resize(guest_bell + 1);
    called_bells_[guest_bell] = origin.bell;
    Call& call = *routed.call;
    return table_.install(
        call.socket ? TcpCircuit::open(std::move(origin), routed.route, std::move(call.socket))
                    : UdpCircuit::open(std::move(origin), call.queue->port),
        announcement_of(routed));
}

ResumedCircuit InboundCalls::announcement_of(const Routed& routed) {
    auto announcement = extend_setup<ResumedCircuit>(routed.route.setup);
    announcement.setup.flags |= CIRCUIT_SETUP_CALLER;
    announcement.shared = routed.call->local.to_abi();
    return announcement;
}

void InboundCalls::hang_up(CircuitId id, const Error& error) {
    pages_.send(bytes_of(make_status(CIRCUIT_MSG_CLOSE, id, errno_for_guest(error))));
    reports_.report_closed(id, error);
    context_.wake(id_);
}

void InboundCalls::expire_calls() {
    for (auto next = routed_.begin(); next != routed_.end();) {
        const auto& [id, routed] = *next++;
        if (routed.deadline <= context_.loop().now()) {
            pass_on(id, {EHOSTUNREACH, "the guest did not answer"});
        }
    }
    if (!routed_.empty())
        answer_timer_.start(context_.limits().answer_time / checks_per_answer_time);
}

void InboundCalls::pass_on_all() {
    for (auto& [id, routed] : std::exchange(routed_, {}))
        context_.calls().retry(std::move(routed.call), vm_);
}

void InboundCalls::announce(std::vector<ResumedCircuit>& announcements) const {
    for (const auto& [id, routed] : routed_) {
        announcements.emplace_back(announcement_of(routed)).setup.flags |= CIRCUIT_SETUP_UNANSWERED;
    }
}

}  // namespace circuit::proxy
