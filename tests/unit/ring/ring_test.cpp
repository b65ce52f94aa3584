// SPDX-License-Identifier: GPL-2.0-or-later
#include <circuit/message.h>
#include <gtest/gtest.h>
#include <rapidcheck.h>

#include "ring_pair.hpp"

namespace {

std::uint32_t below(std::uint32_t limit) {
    return *rc::gen::resize(100, rc::gen::inRange<std::uint32_t>(0, limit));
}

TEST(Ring, TakesNoMoreThanItsSize) {
    RingPair pair(2048);
    EXPECT_EQ(pair.write(stream_bytes(0, 5000)).length, 2048U);
    EXPECT_EQ(pair.write("x").length, 0U);
    EXPECT_EQ(pair.read(5000).bytes, stream_bytes(0, 2048));
}

TEST(Ring, KeepsTheStreamThroughAnyWritesReadsAndMoves) {
    EXPECT_TRUE(rc::check([] {
        RingPair pair(2048, UINT32_MAX - below(40000));
        std::uint64_t written = 0;
        std::uint64_t read = 0;
        for (int step = 0; step < 60; step++) {
            const auto action = below(5);
            if (action < 2) {
                written += pair.write(stream_bytes(written, below(9000))).length;
            } else if (action < 4) {
                const auto most = below(9000);
                const auto expected = std::min<std::uint64_t>(most, written - read);
                RC_ASSERT(pair.read(most).bytes == stream_bytes(read, expected));
                read += expected;
            } else {
                // The reader has followed an earlier move before it hears of the next.
                RC_ASSERT(circuit_ring_readable(&pair.reader) == std::int32_t(written - read));
                const auto next = pair.allocate(2048U << below(5));
                circuit_ring_expect(&pair.reader, &next);
                RC_ASSERT(circuit_ring_move(&pair.writer, &next) == (written - read <= next.size));
            }
        }
        RC_ASSERT(pair.read(UINT32_MAX).bytes == stream_bytes(read, written - read));
    }));
}

TEST(Ring, NeverReportsMoreThanItsSizeWhateverThePeerWrites) {
    EXPECT_TRUE(rc::check([](std::int16_t near, std::uint32_t anywhere, bool close) {
        RingPair pair(4096, below(UINT32_MAX));
        const std::uint32_t distance = close ? near : anywhere;
        pair.shared.written += distance;
        pair.shared.consumed -= distance;
        const std::int32_t expected = distance <= 4096 ? std::int32_t(distance) : -1;
        RC_ASSERT(circuit_ring_readable(&pair.reader) == expected);
        RC_ASSERT(circuit_ring_unread(&pair.writer) == expected);
    }));
}

TEST(Ring, RefusesAMoveThatWasNotAgreedOrSkipsAGeneration) {
    RingPair pair(2048);
    pair.shared.generation = 1;
    EXPECT_EQ(circuit_ring_readable(&pair.reader), -1);
    const auto next = pair.allocate(8192);
    circuit_ring_expect(&pair.reader, &next);
    pair.shared.generation = 2;
    EXPECT_EQ(circuit_ring_readable(&pair.reader), -1);
    EXPECT_EQ(pair.reader.buffer.size, 2048U);
}

TEST(Ring, DoesNotMoveWithAnImpossibleReadPosition) {
    RingPair pair(2048);
    pair.shared.consumed = 1;
    const auto next = pair.allocate(8192);
    EXPECT_FALSE(circuit_ring_move(&pair.writer, &next));
    EXPECT_EQ(pair.shared.generation, 0U);
}

TEST(Ring, CarriesTheUrgentMarkAndTheEnd) {
    RingPair pair(2048);
    circuit_ring_mark_urgent(&pair.writer, 3, UINT32_MAX);
    std::uint32_t at = 0;
    EXPECT_EQ(circuit_ring_urgent(&pair.reader, &at), 3U);
    EXPECT_EQ(at, UINT32_MAX);
    circuit_ring_flag(&pair.writer, CIRCUIT_STREAM_RESET);
    EXPECT_FALSE(circuit_ring_finished(&pair.reader));
    circuit_ring_flag(&pair.writer, CIRCUIT_STREAM_FINISHED);
    EXPECT_TRUE(circuit_ring_finished(&pair.reader));
}

TEST(Message, NeedsAKnownTypeAndAFittingLength) {
    const auto valid = [](__u16 type, __u16 length) {
        const circuit_header header{type, length, 0};
        return circuit_header_valid(&header);
    };
    EXPECT_TRUE(valid(CIRCUIT_MSG_CONNECT, 96));
    EXPECT_TRUE(valid(CIRCUIT_MSG_CONNECT, 4096));
    EXPECT_FALSE(valid(CIRCUIT_MSG_CONNECT, 88));
    EXPECT_FALSE(valid(CIRCUIT_MSG_CONNECT, 100));
    EXPECT_FALSE(valid(CIRCUIT_MSG_CONNECT, 4104));
    EXPECT_FALSE(valid(0, 96));
    EXPECT_FALSE(valid(63, 96));
}

TEST(Message, ARingOfferHoldsAllItsReferencesForAPowerOfTwo) {
    const auto valid = [](__u16 pages, __u16 length, __u8 writer) {
        circuit_message message{};
        message.ring = {{CIRCUIT_MSG_RING_OFFER, length, 0}, 1, pages, writer, 0, 0};
        return circuit_body_valid(&message);
    };
    EXPECT_TRUE(valid(0, 24, 0));
    EXPECT_TRUE(valid(512, 24 + 2048, 1));
    EXPECT_FALSE(valid(512, 24 + 2040, 1));
    EXPECT_FALSE(valid(3, 4096, 0));
    EXPECT_FALSE(valid(4, 4096, 2));
}

TEST(Message, ABellIsNeitherTheLinksOwnNorPastTheEnd) {
    circuit_message message{};
    message.answer = {{CIRCUIT_MSG_ACCEPT, 32, 0}, 1, 1, CIRCUIT_BELLS - 1, 0};
    EXPECT_TRUE(circuit_body_valid(&message));
    message.answer.bell = CIRCUIT_BELLS;
    EXPECT_FALSE(circuit_body_valid(&message));
    message.answer.bell = CIRCUIT_BELL_MESSAGES;
    EXPECT_FALSE(circuit_body_valid(&message));
}

}  // namespace
