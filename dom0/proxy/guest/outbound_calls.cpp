// SPDX-License-Identifier: GPL-2.0-or-later
#include "proxy/guest/outbound_calls.hpp"

#include <netinet/in.h>

#include "proxy/tcp/tcp_circuit.hpp"
#include "proxy/udp/udp_circuit.hpp"

namespace circuit::proxy {

void OutboundCalls::introduce(const TransportSetup& introduction) {
    resources_.credit.count_circuit();
    context_.wake(id_);
    if (auto lease = resources_.circuits.take(1)) {
        introduced_.emplace(introduction.setup.id, Introduced{introduction, std::move(*lease)});
    } else {
        count_call_taken();
        refuse(introduction.setup, {ENOBUFS, "reached the limit on circuits through the proxy"});
    }
}

void OutboundCalls::open_next() {
    Introduced next = std::move(introduced_.extract(introduced_.begin()).mapped());
    count_call_taken();
    const auto opened = open_circuit(next.introduction, std::move(next.lease));
    if (!opened) refuse(next.introduction.setup, opened.error());
}

void OutboundCalls::count_call_taken() {
    if (!context_.has_call_window() || ++calls_taken_ < call_window / 2) return;
    calls_taken_ = 0;
    const bool busy = context_.demand().by_anyone(context_.loop().now());
    context_.tell(bytes_of(make_status(msg_calls_taken, id_, busy ? EBUSY : 0)));
}

void OutboundCalls::refuse(const circuit_msg_setup& setup, const Error& error) {
    pages_.send(bytes_of(make_refusal(setup.id, setup.cookie, errno_for_guest(error))));
    reports_.report_closed(setup.id, error);
}

Result<> OutboundCalls::open_circuit(const TransportSetup& introduction, Lease lease) {
    auto origin = table_.origin(introduction.setup, std::move(lease), std::nullopt);
    return table_.install(introduction.setup.protocol == IPPROTO_UDP
                              ? UdpCircuit::open(std::move(origin), 0)
                              : TcpCircuit::open(std::move(origin), introduction, std::nullopt),
                          extend_setup<ResumedCircuit>(introduction.setup));
}

void OutboundCalls::on_given_up(CircuitId id) {
    if (introduced_.erase(id) == 0) return;
    count_call_taken();
    reports_.report_closed(id, {ECONNABORTED, "the guest gave up"});
}

bool OutboundCalls::kill(CircuitId id, const Error& reason) {
    const auto waiting = introduced_.extract(id);
    if (!waiting) return false;
    context_.wake(id_);
    count_call_taken();
    refuse(waiting.mapped().introduction.setup, reason);
    return true;
}

void OutboundCalls::announce(std::vector<ResumedCircuit>& announcements) {
    calls_taken_ = 0;
    for (const auto& [id, waiting] : introduced_)
        announcements.push_back(extend_setup<ResumedCircuit>(waiting.introduction.setup));
}

}  // namespace circuit::proxy
