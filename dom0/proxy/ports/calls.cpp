// SPDX-License-Identifier: GPL-2.0-or-later
#include "proxy/ports/calls.hpp"

#include <netinet/in.h>
#include <sys/random.h>

namespace circuit::proxy {
namespace {

// How often in a call's time the deadlines are looked at, while any call waits.
constexpr int checks_per_call_time = 30;

}  // namespace

Calls::Calls(Context& context) : context_(context), timer_(context.loop(), [this] { expire(); }) {}

void Calls::start(std::unique_ptr<Call> call) {
    call->deadline = context_.loop().now() + context_.limits().call_time;
    ask(std::move(call));
}

void Calls::retry(std::unique_ptr<Call> call, VmId vm) {
    if (vm != 0) call->tried.push_back(vm);
    if (call->socket && call->queue->is_open && call->tried.size() <= call_attempts &&
        context_.loop().now() < call->deadline) {
        ask(std::move(call));
    }
}

void Calls::ask(std::unique_ptr<Call> call) {
    auto setup = make_message<circuit_msg_setup>(CIRCUIT_MSG_CONNECT);
    if (getrandom(&setup.cookie, sizeof(setup.cookie), 0) < 0) return;
    setup.source = call->client.to_abi();
    setup.destination = call->local.to_abi();
    setup.protocol = call->socket ? IPPROTO_TCP : IPPROTO_UDP;
    setup.flags = call->socket ? 0 : CIRCUIT_SETUP_OUTSIDE;
    auto message = extend_setup<CallMessage>(setup);
    message.port = call->queue->port;
    std::copy(call->tried.begin(), call->tried.end(), message.tried.begin());
    context_.tell(bytes_of(message));
    asked_[setup.cookie].call = std::move(call);
    timer_.start(context_.limits().call_time / checks_per_call_time);
}

std::unique_ptr<Call> Calls::take(std::uint64_t cookie) {
    auto asked = asked_.extract(cookie);
    if (!asked) return nullptr;
    if (asked.mapped().waiting_link != 0) context_.wake(asked.mapped().waiting_link);
    return std::move(asked.mapped().call);
}

bool Calls::awaits_route(std::uint64_t cookie, LinkId link) {
    const auto asked = asked_.find(cookie);
    if (asked == asked_.end()) return false;
    // Only the guest that was introduced knows the cookie, so no other has a reason to wait.
    LinkId& waiting = asked->second.waiting_link;
    if (waiting == 0) waiting = link;
    return waiting == link;
}

void Calls::abandon_all_of(PortId port) {
    abandon_if([&](const Call& call) { return call.queue->port == port; });
}

void Calls::ask_again() {
    for (auto& [cookie, asked] : std::exchange(asked_, {})) {
        if (asked.waiting_link != 0) context_.wake(asked.waiting_link);
        ask(std::move(asked.call));
    }
}

void Calls::clear() {
    while (!asked_.empty()) take(asked_.begin()->first);
}

void Calls::abandon_if(const std::function<bool(const Call&)>& is_over) {
    for (auto next = asked_.begin(); next != asked_.end();) {
        const auto& [cookie, asked] = *next++;
        if (!is_over(*asked.call)) continue;
        context_.tell(bytes_of(make_status(msg_call_abandoned, cookie)));
        take(cookie);
    }
}

void Calls::expire() {
    abandon_if([&](const Call& call) { return call.deadline <= context_.loop().now(); });
    if (!asked_.empty()) timer_.start(context_.limits().call_time / checks_per_call_time);
}

}  // namespace circuit::proxy
