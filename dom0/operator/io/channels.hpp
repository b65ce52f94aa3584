// SPDX-License-Identifier: GPL-2.0-or-later
// Joins the core to the control channels, the clocks, the log and systemd.
#pragma once

#include <deque>
#include <map>
#include <memory>
#include <vector>

#include "common/channel.hpp"
#include "common/fairness.hpp"
#include "operator/core/core.hpp"
#include "operator/io/launcher.hpp"
#include "operator/io/state_file.hpp"
#include "operator/io/wall_alarm.hpp"

namespace circuit::control {

class Channels final : private Platform {
  public:
    Channels(EventLoop& loop, std::string launcher_path);

    [[nodiscard]] Result<> start();

    // Call it with the policy in force, and before any VM is added.
    void keep_state_in(std::string path) { core_.restore(state_.open(std::move(path))); }

    [[nodiscard]] Core& core() { return core_; }
    [[nodiscard]] const StateFile& state() const { return state_; }

    // The peer must have no channel. A failure is reported to the core.
    void attach(PeerId id, std::unique_ptr<Stream> stream);
    void detach(PeerId id, const Error& reason);
    [[nodiscard]] bool is_attached(PeerId id) const { return lines_.contains(id); }
    // Reads from the channel now, if there is one, even if it has not signalled.
    void poll(PeerId id);
    void remove_vm(PeerId id);

    // Gives the channels that have news a slice of time. Returns true if any has more to do.
    bool settle();

  private:
    struct Line {
        std::unique_ptr<Channel> channel;
        std::unique_ptr<Timer> deaf_timer;  // while it runs, the channel is not read
        bool written = false;
        bool excused = false;  // its next turn may be idle
        // Bytes of answers since the peer last had them all, and where in the stream they end.
        std::size_t answers = 0;
        std::uint64_t answers_end = 0;
        std::uint64_t taken = 0;              // as of its last turn
        std::deque<std::uint64_t> call_ends;  // of the introductions that it may not have read
    };
    // What came of reading a channel once.
    struct Work {
        int messages = 0;
        int wasted = 0;  // those of them that did no good
        bool has_calls = false;
        bool has_claims = false;
    };

    void send(PeerId to, Bytes message) override;
    [[nodiscard]] std::size_t backlog(PeerId of) const override;
    [[nodiscard]] bool keeps_up_with_calls(PeerId guest) override;
    void log(Level level, const std::string& line) override { circuit::log(level, line); }
    [[nodiscard]] Instant now() const override { return loop_.now(); }
    [[nodiscard]] WallTime wall_time() const override;
    [[nodiscard]] Result<> start_vm(const std::string& name) override {
        return launcher_.start(name);
    }
    void remember(const SavedRecord& record) override { state_.add(record); }
    [[nodiscard]] std::uint64_t secret_number() override;

    void serve(PeerId id);
    [[nodiscard]] Result<Work> receive(PeerId id, Line& line);
    void moderate(PeerId id, Line& line, const Work& work, Duration time);
    void flush_written();

    EventLoop& loop_;
    StateFile state_;
    Core core_{*this};
    std::map<PeerId, Line> lines_;
    std::map<PeerId, Budget> waste_;  // outlives a channel, so a new one gains nothing
    std::optional<PeerId> asker_;     // the guest that is being read
    FairQueue<PeerId> woken_;
    std::vector<PeerId> written_;  // in the order of their first message
    Timer ticker_;
    Timer release_timer_;
    std::optional<Instant> release_at_;
    WallAlarm expiry_;
    Launcher launcher_;
};

}  // namespace circuit::control
