// SPDX-License-Identifier: GPL-2.0-or-later
#include "common/event_loop.hpp"

#include <gtest/gtest.h>
#include <sys/eventfd.h>
#include <sys/resource.h>

namespace circuit {
namespace {

TEST(EventLoop, StartsItsFirstTimerWithNoDescriptorToSpare) {
    auto loop = EventLoop::create();
    ASSERT_TRUE(loop);
    bool fired = false;
    Timer timer(*loop, [&] { fired = true; });
    rlimit usual{};
    ASSERT_EQ(getrlimit(RLIMIT_NOFILE, &usual), 0);
    const rlimit none{0, usual.rlim_max};
    ASSERT_EQ(setrlimit(RLIMIT_NOFILE, &none), 0);
    EXPECT_NO_THROW(timer.start(Duration(1)));
    ASSERT_EQ(setrlimit(RLIMIT_NOFILE, &usual), 0);
    ASSERT_TRUE(loop->step(std::chrono::seconds(10)));
    EXPECT_TRUE(fired);
}

TEST(EventLoop, DeliversEveryEventInOneStepButNoneToAWatchThatIsGone) {
    auto loop = EventLoop::create().value();
    std::array<Fd, 200> events;
    std::array<Watch, events.size()> watches;
    std::size_t delivered = 0;
    for (std::size_t index = 0; index < events.size(); ++index) {
        events.at(index) = Fd(eventfd(1, 0));
        const auto end_partner = [&, index](std::uint32_t) {
            ++delivered;
            watches.at(index ^ 1U).reset();
        };
        watches.at(index) = loop.watch(events.at(index).get(), EPOLLIN, end_partner).value();
    }
    ASSERT_TRUE(loop.step({}));
    EXPECT_EQ(delivered, events.size() / 2);
}

TEST(EventLoop, ABusyDescriptorHoldsUpNoTimer) {
    auto loop = EventLoop::create().value();
    const Fd event(eventfd(1, 0));
    const Watch watch = loop.watch(event.get(), EPOLLIN, [](std::uint32_t) {}).value();
    Timer timer(loop, [&] { loop.stop(); });
    timer.start(std::chrono::milliseconds(1));
    EXPECT_TRUE(loop.run([] { return true; }));
    EXPECT_FALSE(timer.is_running());
}

}  // namespace
}  // namespace circuit
