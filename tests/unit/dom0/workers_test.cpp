// SPDX-License-Identifier: GPL-2.0-or-later
// The proxy's threads, and the rule for polling before sleep. Worth running under ThreadSanitizer.
#include "proxy/host/workers.hpp"

#include <latch>
#include <list>

#include <gtest/gtest.h>

#include "circuit/spin.h"
#include "proxy/base/limits.hpp"

namespace circuit::proxy {
namespace {

class WorkersTest : public testing::Test {
  protected:
    std::unique_ptr<Workers> start(std::size_t count) {
        return Workers::start(loop, count).value();
    }

    EventLoop loop = EventLoop::create().value();
};

TEST_F(WorkersTest, JobsRunSideBySideAndTheLoopHearsOfEach) {
    constexpr int count = 3;
    const auto workers = start(count);
    std::latch all_running(count);
    int announced = 0;
    std::list<Workers::Job> jobs;
    for (int index = 0; index < count; ++index) {
        jobs.emplace_back(
            *workers, [&] { all_running.arrive_and_wait(); }, [&] { ++announced; });
    }
    while (announced < count) ASSERT_TRUE(loop.step(30s).value());
    for (const auto& job : jobs) EXPECT_TRUE(job.is_done());
    EXPECT_EQ(announced, count);
}

TEST_F(WorkersTest, AJoinDoesNotWaitBehindAnotherJob) {
    const auto workers = start(1);
    std::latch release(1);
    const Workers::Job blocker(
        *workers, [&] { release.wait(); }, [] {});
    std::thread::id ran_in;
    Workers::Job job(
        *workers, [&] { ran_in = std::this_thread::get_id(); }, [] {});
    EXPECT_FALSE(job.is_done());
    job.join();
    EXPECT_EQ(ran_in, std::this_thread::get_id());
    release.count_down();
}

TEST_F(WorkersTest, AJobThatIsGoneHasRunOnceAndIsNeverAnnounced) {
    const auto workers = start(2);
    int runs = 0;
    for (int round = 1; round <= 300; ++round) {
        std::latch begun(1);
        {
            const auto work = [&] {
                begun.count_down();
                std::this_thread::yield();
                ++runs;
            };
            const Workers::Job job(*workers, work, [] { ADD_FAILURE() << "announced"; });
            if (round % 2 == 0) begun.wait();
        }
        ASSERT_EQ(runs, round);
        ASSERT_TRUE(loop.step(0s));
    }
}

TEST_F(WorkersTest, TheyServeOnlyWhileSeveralCircuitsAreBusy) {
    const auto workers = start(1);
    Instant now(1h);
    EXPECT_FALSE(workers->are_worth_using(1, now));
    EXPECT_FALSE(workers->are_worth_using(1, now));
    EXPECT_TRUE(workers->are_worth_using(2, now));
    EXPECT_TRUE(workers->are_worth_using(2, now += limits::busy_time / 2));
    EXPECT_FALSE(workers->are_worth_using(2, now += limits::busy_time / 2));
    EXPECT_FALSE(workers->are_worth_using(1, now += limits::busy_time));
}

int polls_among(circuit_spin& spin, int waits, const std::function<bool()>& hits) {
    int polls = 0;
    for (int wait = 0; wait < waits; ++wait) {
        if (!circuit_spin_due(&spin)) continue;
        circuit_spin_note(&spin, hits());
        ++polls;
    }
    return polls;
}

TEST(SpinTest, PollingStopsWhileItFailsAndResumesWhenItPays) {
    constexpr int period = CIRCUIT_SPIN_MOST_SKIPS + 1;
    circuit_spin spin{};
    EXPECT_EQ(polls_among(spin, period, [] { return true; }), period);
    EXPECT_LE(polls_among(spin, period, [] { return false; }), 8);
    EXPECT_EQ(polls_among(spin, 10 * period, [] { return false; }), 10);
    polls_among(spin, period, [] { return true; });
    EXPECT_EQ(polls_among(spin, period, [] { return true; }), period);
}

TEST(SpinTest, AFewHitsDoNotKeepPollingAlive) {
    circuit_spin spin{};
    int polls = 0;
    EXPECT_LT(polls_among(spin, 10000, [&] { return ++polls % 2 == 0; }), 200);
}

}  // namespace
}  // namespace circuit::proxy
