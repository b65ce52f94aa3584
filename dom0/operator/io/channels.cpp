// SPDX-License-Identifier: GPL-2.0-or-later
#include "operator/io/channels.hpp"

#include <sys/random.h>

#include "operator/model/limits.hpp"

namespace circuit::control {

Channels::Channels(EventLoop& loop, std::string launcher_path)
    : loop_(loop),
      ticker_(loop, [this] { core_.tick(); }),
      release_timer_(loop, [this] { release_at_.reset(); }),
      launcher_(
          loop, std::move(launcher_path),
          [this](const std::string& vm, const std::string& why) { core_.start_ended(vm, why); }) {}

Result<> Channels::start() {
    return expiry_.open(loop_, [this] { core_.clock_moved(); });
}

WallTime Channels::wall_time() const {
    return std::chrono::floor<WallTime::duration>(std::chrono::system_clock::now());
}

std::uint64_t Channels::secret_number() {
    std::uint64_t number = 0;
    // So few bytes come whole, and only a kernel without the call could refuse them.
    if (getrandom(&number, sizeof(number), 0) < 0) std::abort();
    return number >> 1U | 1U;
}

void Channels::attach(PeerId id, std::unique_ptr<Stream> stream) {
    assert(!is_attached(id));
    auto channel =
        Channel::open(loop_, std::move(stream), is_proxy(id) ? Dialect::proxy : Dialect::guest,
                      limits::backlog_max, [this, id] { woken_.wake(id); });
    if (!channel) return core_.channel_closed(id, channel.error());
    lines_[id].channel = std::move(*channel);
    lines_[id].deaf_timer = std::make_unique<Timer>(loop_, [this, id] { woken_.wake(id); });
    core_.channel_opened(id);
    woken_.wake(id);
}

void Channels::detach(PeerId id, const Error& reason) {
    if (lines_.erase(id) != 0) core_.channel_closed(id, reason);
}

void Channels::poll(PeerId id) {
    if (!is_attached(id)) return;
    lines_.at(id).channel->expect_input();
    serve(id);
}

void Channels::remove_vm(PeerId id) {
    const Directory& directory = core_.directory();
    if (const auto proxy = directory.proxy_in(directory.vms().at(id).name)) {
        detach(*proxy, {ENOTCONN, "its VM is gone"});
    }
    lines_.erase(id);
    waste_.erase(id);
    woken_.forget(id);
    core_.remove_vm(id);
}

void Channels::send(PeerId to, Bytes message) {
    const auto line = lines_.find(to);
    if (line == lines_.end()) return;
    Channel& channel = *line->second.channel;
    channel.send(message);
    if (to == asker_) {
        line->second.answers += message.size();
        line->second.answers_end = channel.sent();
    }
    circuit_header header;
    std::memcpy(&header, message.data(), sizeof(header));
    if (header.type == CIRCUIT_MSG_INTRODUCE && !is_proxy(to)) {
        line->second.call_ends.push_back(channel.sent());
    }
    if (!std::exchange(line->second.written, true)) written_.push_back(to);
}

std::size_t Channels::backlog(PeerId of) const {
    const auto line = lines_.find(of);
    return line == lines_.end() ? 0 : line->second.channel->backlog();
}

bool Channels::keeps_up_with_calls(PeerId guest) {
    const auto line = lines_.find(guest);
    if (line == lines_.end()) return false;
    Channel& channel = *line->second.channel;
    auto& ends = line->second.call_ends;
    const auto has_room = [&] {
        ends.erase(ends.begin(), std::ranges::upper_bound(ends, channel.taken()));
        return ends.size() < call_window;
    };
    if (has_room()) return true;
    channel.await_reading();
    return has_room();
}

bool Channels::settle() {
    // A reload may have done away with an uplink.
    for (auto next = lines_.lower_bound(first_remote_proxy); next != lines_.end();) {
        next = core_.uplinks().contains(next->first) ? std::next(next) : lines_.erase(next);
    }
    woken_.serve([this](PeerId id) { serve(id); });
    launcher_.settle();
    core_.settle();
    flush_written();
    if (const auto next = core_.next_release(); std::exchange(release_at_, next) != next) {
        release_timer_.cancel();
        if (next) release_timer_.start(*next - now());
    }
    expiry_.set(core_.next_expiry());
    if (core_.needs_ticks()) {
        ticker_.start(limits::tick);
    } else {
        ticker_.cancel();
    }
    return !woken_.empty() || core_.unsettled();
}

void Channels::serve(PeerId id) {
    if (!is_attached(id)) return;
    Line& line = lines_.at(id);
    const Stopwatch stopwatch;
    const auto work = receive(id, line);
    if (!work) return detach(id, work.error());

    // The wake-up may have meant room for what is queued.
    if (!std::exchange(line.written, true)) written_.push_back(id);
    flush_written();
    if (!is_attached(id)) return;
    // A guest could move its position back and forth, so only a new record counts.
    const std::uint64_t taken = std::max(line.taken, line.channel->taken());
    line.excused |= std::exchange(line.taken, taken) != taken;
    if (taken >= line.answers_end) line.answers = 0;

    auto done = line.channel->acknowledge();
    if (work->has_calls) core_.note_call_cost(stopwatch.elapsed());
    if (id != proxy_peer) moderate(id, line, *work, stopwatch.elapsed());
    const bool deaf = line.deaf_timer->is_running();
    if (done) done = line.channel->set_muted(deaf);
    if (!done) return detach(id, done.error());
    if (deaf) return;
    if (line.answers > limits::unread_answers) {
        line.channel->await_reading();
        if (line.channel->taken() >= line.answers_end) woken_.wake(id);
    } else if (line.channel->has_input()) {
        woken_.wake(id);
    }
}

Result<Channels::Work> Channels::receive(PeerId id, Line& line) {
    Work work;
    if (line.answers > limits::unread_answers) return work;
    // A proxy speaks for many, so it is neither charged for its calls nor held to its answers.
    const bool proxy = is_proxy(id);
    if (!proxy) asker_ = id;
    const auto received = line.channel->receive(
        [&](const Message& message) {
            const std::uint64_t progress = core_.progress();
            auto done = core_.receive(id, message);
            ++work.messages;
            if (proxy ? message.type() == msg_host_addresses : core_.progress() == progress)
                ++work.wasted;
            work.has_calls |= message.type() == CIRCUIT_MSG_CONNECT && !proxy;
            work.has_claims |= message.type() == CIRCUIT_MSG_CLAIM;
            return done;
        },
        proxy ? limits::bytes_per_proxy_turn : limits::bytes_per_turn);
    asker_.reset();
    return received.map([&] { return work; });
}

void Channels::moderate(PeerId id, Line& line, const Work& work, Duration time) {
    // An event can cross the turn that has dealt with its news.
    const bool excused = std::exchange(line.excused, work.messages > work.wasted);
    if (work.messages == 0 ? excused : work.wasted == 0) return;
    const Duration wasted = work.messages == 0 ? time : time * work.wasted / work.messages;
    Budget& budget = waste_[id];
    budget.charge(wasted, now());
    if (!budget.is_spent(now()) || !core_.are_others_waiting(id)) return;
    line.deaf_timer->start(Budget::wait_after(wasted));
    const char* limit = work.has_calls ? "failed calls" : "messages that do nothing";
    if (work.has_claims) limit = "claims";
    core_.report_slowing(id, work.messages == 0 ? "idle events" : limit);
}

void Channels::flush_written() {
    // Detaching one peer writes to others.
    for (;;) {
        state_.flush([this] { return core_.snapshot(); }, now());
        if (written_.empty()) return;
        for (const PeerId id : std::exchange(written_, {})) {
            const auto line = lines_.find(id);
            if (line == lines_.end()) continue;
            line->second.written = false;
            if (const auto done = line->second.channel->flush(); !done) detach(id, done.error());
        }
    }
}

}  // namespace circuit::control
