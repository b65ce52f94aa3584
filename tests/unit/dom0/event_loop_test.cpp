// SPDX-License-Identifier: GPL-2.0-or-later
#include "common/event_loop.hpp"

#include <gtest/gtest.h>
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

}  // namespace
}  // namespace circuit
