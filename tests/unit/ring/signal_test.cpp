// SPDX-License-Identifier: GPL-2.0-or-later
// Wake-ups and bells. The threaded tests run on real cores, whose reordering emulation hides.
#include <circuit/bell.h>
#include <gtest/gtest.h>

#include <chrono>
#include <semaphore>
#include <thread>

#include "ring_pair.hpp"

namespace {

// Far longer than any wake-up takes: running into it means that one was lost.
constexpr std::chrono::seconds kPatience{20};

struct Bells {
    circuit_bell_summary summary{1, 0, {}, {}};
    std::vector<__u64> words = std::vector<__u64>(CIRCUIT_BELL_WORDS);
    circuit_bells view{&summary, words.data()};

    std::vector<__u32> collect() const {
        std::vector<__u32> heard;
        circuit_bells_collect(
            &view,
            [](void* to, __u32 bell) { static_cast<std::vector<__u32>*>(to)->push_back(bell); },
            &heard);
        return heard;
    }
};

TEST(Wake, RingsOnceAndOnlyWhenAskedAndFarEnough) {
    RingPair pair(2048, UINT32_MAX - 5);
    EXPECT_FALSE(pair.write("ab").bell);
    EXPECT_FALSE(circuit_ring_await_data(&pair.reader, 10));
    EXPECT_FALSE(pair.write("cdefghi").bell);
    EXPECT_TRUE(pair.write("j").bell);
    EXPECT_FALSE(pair.write("k").bell);

    EXPECT_FALSE(circuit_ring_await_room(&pair.writer, 4));
    EXPECT_FALSE(pair.read(6).bell);
    EXPECT_TRUE(pair.read(1).bell);
    EXPECT_TRUE(circuit_ring_await_room(&pair.writer, 4));
}

TEST(Wake, NoneIsLostBetweenTwoThreads) {
    constexpr std::uint64_t kTotal = 3'000'000;
    RingPair pair(64);
    std::counting_semaphore<> data(0);
    std::counting_semaphore<> room(0);
    std::jthread writer([&] {
        for (std::uint64_t written = 0; written < kTotal;) {
            const auto most = std::min<std::uint64_t>(1 + written % 61, kTotal - written);
            const auto result = pair.write(stream_bytes(written, most));
            written += result.length;
            if (result.bell) data.release();
            if (!result.length && !circuit_ring_await_room(&pair.writer, 32)) {
                ASSERT_TRUE(room.try_acquire_for(kPatience));
            }
        }
    });
    for (std::uint64_t read = 0; read < kTotal;) {
        const auto result = pair.read(1 + read % 47);
        ASSERT_EQ(result.bytes, stream_bytes(read, result.bytes.size()));
        read += result.bytes.size();
        if (result.bell) room.release();
        if (result.bytes.empty() && !circuit_ring_await_data(&pair.reader, 1)) {
            ASSERT_TRUE(data.try_acquire_for(kPatience));
        }
    }
}

TEST(Bells, OneEventServesAllThatRingBeforeTheListenerSleeps) {
    Bells bells;
    EXPECT_TRUE(circuit_bells_ring(&bells.view, CIRCUIT_BELLS - 1));
    EXPECT_FALSE(circuit_bells_ring(&bells.view, 64));
    EXPECT_FALSE(circuit_bells_ring(&bells.view, 64));
    EXPECT_EQ(bells.collect(), (std::vector<__u32>{64, CIRCUIT_BELLS - 1}));
    EXPECT_FALSE(circuit_bells_ring(&bells.view, 0));
    EXPECT_FALSE(circuit_bells_sleep(&bells.view));
    EXPECT_EQ(bells.collect(), std::vector<__u32>{0});
    EXPECT_TRUE(circuit_bells_sleep(&bells.view));
    EXPECT_TRUE(circuit_bells_ring(&bells.view, 1));
}

TEST(Bells, GarbageGivesEachBellAtMostOnce) {
    Bells bells;
    std::fill(bells.words.begin(), bells.words.end(), ~0ULL);
    for (auto& group : bells.summary.groups) group = ~0ULL;
    const auto heard = bells.collect();
    EXPECT_EQ(heard.size(), CIRCUIT_BELLS);
    EXPECT_EQ(heard.back(), CIRCUIT_BELLS - 1);
}

}  // namespace
