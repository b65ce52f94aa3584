// SPDX-License-Identifier: GPL-2.0-or-later
// Threads that make the system calls of bulk transfers, whose copying is most of the proxy's work.
// All state stays with the loop's thread, and only that thread calls anything here.
#pragma once

#include <condition_variable>
#include <deque>
#include <mutex>
#include <thread>
#include <vector>

#include "common/event_loop.hpp"

namespace circuit::proxy {

class Workers {
  public:
    // Starts when it is made. Until join() has returned, nobody else may touch what `work` does.
    class Job {
      public:
        // The loop calls `announce` once the work is done, unless join() came first.
        Job(Workers& workers, std::function<void()> work, std::function<void()> announce);
        ~Job() { join(); }
        Job(const Job&) = delete;
        Job& operator=(const Job&) = delete;

        [[nodiscard]] bool is_done() const;
        // Does the work itself if no worker has begun it, so it never waits behind other jobs.
        void join();

      private:
        friend class Workers;
        enum class State { queued, running, done };

        Workers& workers_;
        std::function<void()> work_;
        std::function<void()> announce_;
        State state_ = State::queued;
    };

    // One for each core that we may use, up to a limit; none if they would only take turns.
    [[nodiscard]] static std::size_t usual_count();
    [[nodiscard]] static Result<std::unique_ptr<Workers>> start(EventLoop& loop, std::size_t count);
    // No job may be left.
    ~Workers();
    Workers(const Workers&) = delete;
    Workers& operator=(const Workers&) = delete;

    // Notes that `user` has bulk to move. True if others have too: alone, it would gain nothing
    // for the two wake-ups that a job costs.
    [[nodiscard]] bool are_worth_using(std::uint64_t user, Instant now);
    // How many there have been.
    [[nodiscard]] std::uint64_t jobs() const { return jobs_; }

  private:
    Workers() = default;
    void work();
    void announce();

    Fd event_;
    Watch watch_;
    std::vector<std::thread> threads_;
    std::uint64_t jobs_ = 0;
    std::uint64_t last_user_ = 0;
    Instant last_user_busy_until_;
    Instant crowded_until_;

    std::mutex mutex_;  // guards the rest, and each job's state
    std::condition_variable has_work_;
    std::condition_variable has_finished_;
    std::deque<Job*> queued_;
    std::vector<Job*> unannounced_;
    bool stopping_ = false;
};

}  // namespace circuit::proxy
