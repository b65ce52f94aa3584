// SPDX-License-Identifier: MIT
// libcircuit for C++20. Failures are std::system_error, and calls wait unless they are named try_.
#pragma once

#include <cerrno>
#include <cstddef>
#include <memory>
#include <optional>
#include <span>
#include <system_error>

#include "circuit.h"

namespace circuit {

class Mapping {
  public:
    // Nothing if the socket cannot be mapped: the program then carries on with ordinary calls.
    [[nodiscard]] static std::optional<Mapping> of(int socket, std::error_code& why_not) {
        circuit_mapping* mapping = nullptr;
        why_not = {-circuit_map(socket, &mapping), std::generic_category()};
        if (why_not) return std::nullopt;
        return Mapping(mapping);
    }

    // Nothing while fewer than `least` bytes are free.
    [[nodiscard]] std::optional<std::span<std::byte>> try_reserve(std::size_t least = 1) {
        void* data = nullptr;
        std::size_t length = 0;
        const int result = circuit_reserve(get(), least, &data, &length);
        if (result == -EAGAIN) return std::nullopt;
        check(result, "circuit_reserve");
        return std::span(static_cast<std::byte*>(data), length);
    }

    [[nodiscard]] std::span<std::byte> reserve(std::size_t least = 1) {
        for (;; wait(POLLOUT)) {
            if (const auto room = try_reserve(least)) return *room;
        }
    }

    void commit(std::size_t length) { check(circuit_commit(get(), length), "circuit_commit"); }

    // Nothing while no input has come. As with recv(), an empty span is the end of a stream or an
    // empty datagram. The peer can change the bytes, even between two reads.
    [[nodiscard]] std::optional<std::span<const std::byte>> try_peek() {
        const void* data = nullptr;
        std::size_t length = 0;
        const int result = circuit_peek(get(), &data, &length);
        if (result == -EAGAIN) return std::nullopt;
        check(result, "circuit_peek");
        return std::span(static_cast<const std::byte*>(data), length);
    }

    [[nodiscard]] std::span<const std::byte> peek() {
        for (;; wait(POLLIN)) {
            if (const auto input = try_peek()) return *input;
        }
    }

    void consume(std::size_t length) { check(circuit_consume(get(), length), "circuit_consume"); }

    // Returns false when the time is up, or after a signal.
    bool wait(short events, int timeout_ms = -1) {
        const int result = circuit_wait(get(), events, timeout_ms);
        return result != -EINTR && check(result, "circuit_wait") != 0;
    }

    [[nodiscard]] circuit_mapping* get() const { return mapping_.get(); }

  private:
    explicit Mapping(circuit_mapping* mapping) : mapping_(mapping, circuit_unmap) {}

    static int check(int result, const char* call) {
        if (result < 0) throw std::system_error(-result, std::generic_category(), call);
        return result;
    }

    std::unique_ptr<circuit_mapping, void (*)(circuit_mapping*)> mapping_;
};

}  // namespace circuit
