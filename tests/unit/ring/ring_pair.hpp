// SPDX-License-Identifier: GPL-2.0-or-later
#pragma once

#include <circuit/ring.h>

#include <algorithm>
#include <cstdint>
#include <list>
#include <string>
#include <string_view>
#include <vector>

// Both ends of one direction, over memory of this process.
class RingPair {
  public:
    explicit RingPair(std::uint32_t size, std::uint32_t start = 0) {
        shared.written = shared.consumed = start;
        writer = reader = circuit_ring{&shared, allocate(size), {}, start, 0};
    }
    RingPair(const RingPair&) = delete;
    RingPair& operator=(const RingPair&) = delete;

    // A ring of several pages is scattered, as it is in a guest's kernel.
    circuit_buffer allocate(std::uint32_t size) {
        if (size <= CIRCUIT_PAGE_SIZE) return {memory_.emplace_back(size).data(), nullptr, size};
        auto& table = tables_.emplace_back();
        while (table.size() < size / CIRCUIT_PAGE_SIZE) {
            table.push_back(memory_.emplace_back(CIRCUIT_PAGE_SIZE).data());
        }
        return {nullptr, table.data(), size};
    }

    struct Written {
        std::uint32_t length;
        bool bell;
    };

    Written write(std::string_view bytes) {
        const auto room = writer.buffer.size - circuit_ring_unread(&writer);
        const auto length = std::min<std::uint32_t>(room, bytes.size());
        circuit_buffer_put(&writer.buffer, writer.position, bytes.data(), length);
        return {length, circuit_ring_publish(&writer, length)};
    }

    struct Read {
        std::string bytes;
        bool bell;
    };

    Read read(std::uint32_t most) {
        std::string bytes(std::min<std::uint32_t>(most, circuit_ring_readable(&reader)), '\0');
        circuit_buffer_get(&reader.buffer, reader.position, bytes.data(), bytes.size());
        const bool bell = circuit_ring_consume(&reader, bytes.size());
        return {bytes, bell};
    }

    circuit_direction shared{};
    circuit_ring writer{};
    circuit_ring reader{};

  private:
    std::list<std::vector<__u8>> memory_;
    std::list<std::vector<__u8*>> tables_;
};

// Bytes that depend on their place in the stream, with no short period.
inline std::string stream_bytes(std::uint64_t from, std::size_t length) {
    std::string bytes(length, '\0');
    for (auto& byte : bytes) byte = static_cast<char>((from++ * 0x9E3779B97F4A7C15ULL) >> 56);
    return bytes;
}
