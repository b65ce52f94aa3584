// SPDX-License-Identifier: GPL-2.0-or-later
#include "proxy/guest/scheduler.hpp"

namespace circuit::proxy {

bool Scheduler::may_transfer(std::uint32_t bell) {
    if ((throttled_.empty() || bell == first_in_line_) &&
        resources_.bandwidth.has_credit(context_.loop().now())) {
        return true;
    }
    throttled_.join(bell);
    return false;
}

bool Scheduler::may_ask_again(std::uint32_t bell) {
    if (rest_timer_.is_running()) resting_.join(bell);
    return !rest_timer_.is_running();
}

void Scheduler::count_asking_again(Duration time) {
    if (is_excess(resources_.refused_peers, time, ProxyLimit::refused_peers)) {
        rest_timer_.start(Budget::wait_after(time));
    }
}

bool Scheduler::serve_throttled(const Turn& turn) {
    if (throttled_.empty()) return false;
    for (const Stopwatch stopwatch; !throttled_.empty();) {
        if (!resources_.bandwidth.has_credit(context_.loop().now())) {
            bandwidth_timer_.start(resources_.bandwidth.wait());
            break;
        }
        const std::uint32_t bell = first_in_line_ = throttled_.leave();
        turn(bell);
        first_in_line_ = CIRCUIT_BELL_MESSAGES;
        if (stopwatch.elapsed() >= time_slice) return !throttled_.empty();
    }
    return false;
}

bool Scheduler::is_excess(Budget& budget, Duration time, ProxyLimit limit) {
    const Instant now = context_.loop().now();
    budget.charge(time, now);
    if (!budget.is_spent(now)) return false;
    if (context_.has_call_window() &&
        resources_.asks_who_waits.take({1, Demand::memory / 2}, now)) {
        context_.tell(bytes_of(make_status(msg_others_waiting, id_)));
    }
    if (now >= resources_.others_wait_until &&
        !context_.demand().by_others_than(resources_.domid, now))
        return false;
    resources_.reached.note(limit);
    return true;
}

bool Scheduler::serve(const Turn& turn) {
    if (has_rested()) wake(resting_.leave());
    run_queue_.serve(turn);
    return serve_throttled(turn) || !run_queue_.empty() || has_rested();
}

void Scheduler::set_bandwidth(std::uint64_t rate) {
    resources_.bandwidth.set_rate(rate, context_.loop().now());
    bandwidth_timer_.cancel();
}

void Scheduler::count_link_turn(Duration time, std::size_t open_circuits) {
    if (!resources_.credit.settle(open_circuits) &&
        is_excess(resources_.idle_signals, time, ProxyLimit::idle_signals)) {
        deaf_timer_.start(Budget::wait_after(time));
    }
}

}  // namespace circuit::proxy
