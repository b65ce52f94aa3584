// SPDX-License-Identifier: GPL-2.0-or-later
// The parts from which both daemons share out their time. The clock is the test's.
#include "common/fairness.hpp"

#include <gmock/gmock.h>

#include "proxy/vm/signal_credit.hpp"

namespace circuit {
namespace {

using namespace std::chrono_literals;

constexpr Instant first_instant{1h};

class FairQueueTest : public testing::Test {
  protected:
    struct Clock {
        const Duration& time;
        Duration started = time;
        [[nodiscard]] Duration elapsed() const { return time - started; }
    };

    // Each of `costs` always has more work.
    void serve_for(Duration length) {
        for (const auto& [name, cost] : costs) queue.wake(name);
        for (const Duration end = time + length; time < end;) {
            queue.serve(
                [&](char name) {
                    order += name;
                    if (!costs.contains(name)) return;
                    time += costs[name];
                    spent[name] += costs[name];
                    queue.wake(name);
                },
                Clock{time});
        }
    }

    FairQueue<char> queue;
    std::map<char, Duration> costs, spent;
    std::string order;
    Duration time{};
};

TEST_F(FairQueueTest, LongTurnsEarnNoMoreTimeThanShortOnes) {
    costs = {{'a', 10ms}, {'b', 10us}};
    serve_for(1s);
    EXPECT_NEAR(spent['a'] / 1ms, 500, 10);
    EXPECT_NEAR(spent['b'] / 1ms, 500, 10);
}

TEST_F(FairQueueTest, OneThatWakesGoesBeforeThoseThatAreBusy) {
    for (char name = 'a'; name <= 'z'; ++name) costs[name] = 1ms;
    serve_for(26ms);
    order.clear();
    queue.wake('!');
    serve_for(1ms);
    EXPECT_EQ(order, "!a");
}

TEST_F(FairQueueTest, IdlenessSavesUpNothing) {
    costs = {{'a', 1ms}};
    serve_for(10s);
    costs['b'] = 1ms;
    serve_for(1s);
    EXPECT_NEAR(spent['b'] / 1ms, 500, 2);
}

TEST_F(FairQueueTest, ATurnMayForgetItselfAndOthers) {
    for (const char name : {'a', 'b', 'c'}) queue.wake(name);
    queue.serve(
        [&](char name) {
            order += name;
            queue.forget(name);
            queue.forget('b');
        },
        Clock{time});
    EXPECT_EQ(order, "ac");
    EXPECT_TRUE(queue.empty());
}

double share_of_a_flood(Duration cost) {
    Budget budget;
    Duration spent{};
    Instant now = first_instant;
    for (; now < first_instant + 1000s; now += cost, spent += cost) {
        budget.charge(cost, now);
        if (budget.is_spent(now)) now += Budget::wait_after(cost);
    }
    return static_cast<double>(spent.count()) / static_cast<double>((now - first_instant).count());
}

TEST(BudgetTest, AFloodGetsTheSameShareOfAFastHostAndASlowOne) {
    EXPECT_NEAR(share_of_a_flood(50us), 1.0 / 64, 0.001);
    EXPECT_NEAR(share_of_a_flood(2ms), 1.0 / 64, 0.001);
}

TEST(BudgetTest, ABurstIsFreeAndADebtEndsSoonAfterItsCause) {
    Budget budget;
    budget.charge(Budget::burst, first_instant);
    EXPECT_FALSE(budget.is_spent(first_instant));
    budget.charge(1h, first_instant);
    EXPECT_TRUE(budget.is_spent(first_instant));
    EXPECT_FALSE(budget.is_spent(first_instant + 1s));
}

TEST(DemandTest, AFloodOfOwnWorkDoesNotHideAnothers) {
    Demand demand;
    demand.note(1, first_instant);
    EXPECT_FALSE(demand.by_others_than(1, first_instant));
    for (int count = 0; count < 3; ++count) demand.note(2, first_instant + 500ms);
    EXPECT_TRUE(demand.by_others_than(2, first_instant + 500ms));
    EXPECT_FALSE(demand.by_others_than(2, first_instant + 1s));
    EXPECT_TRUE(demand.by_anyone(first_instant + 1s));
}

TEST(SignalCreditTest, PastWorkPaysForClosingEveryCircuitButNotForAFlood) {
    const auto is_earned = [](std::size_t open_circuits) {
        proxy::SignalCredit pace;
        pace.count_transfer(std::uint64_t{1} << 40);
        EXPECT_TRUE(pace.settle(open_circuits));
        pace.count_signals(30'000);
        return pace.settle(open_circuits);
    };
    EXPECT_TRUE(is_earned(10'000));
    EXPECT_FALSE(is_earned(1));
}

}  // namespace
}  // namespace circuit
