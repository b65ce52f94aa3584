// SPDX-License-Identifier: GPL-2.0-or-later
// What every part of lab-rogue uses. Failures throw, and end the program.
#pragma once

#include <circuit/message.h>

#include <chrono>
#include <cstring>
#include <iostream>
#include <stdexcept>
#include <string>
#include <thread>
#include <vector>

namespace rogue {

using namespace std::chrono_literals;
using Clock = std::chrono::steady_clock;

inline constexpr __u64 our_nonce = 0x1122334455667788;
// Beyond every grant table and every table of event channels.
inline constexpr __u32 no_such_number = 0x00ffffff;

inline void require(bool holds, const char* what) {
    if (!holds) throw std::runtime_error(what);
}

inline void say(const std::string& line) { std::cout << line << std::endl; }

// Polling spares this tool the wake-up protocol, which is not what it tests.
template <typename Step>
void repeat_until(const char* what, Step step, std::chrono::seconds patience = 60s) {
    const auto deadline = Clock::now() + patience;
    while (!step()) {
        require(Clock::now() < deadline, what);
        std::this_thread::sleep_for(2ms);
    }
}

template <typename Message>
Message blank(circuit_message_type type) {
    Message message{};
    message.header = {static_cast<__u16>(type), sizeof(Message), 0};
    return message;
}

inline circuit_msg_status status(circuit_message_type type, __u64 id, __u32 error = 0) {
    return {{static_cast<__u16>(type), sizeof(circuit_msg_status), 0}, id, error, 0};
}

// A message with room for the longest tail.
struct Letter {
    circuit_message message{};
    __u8 rest[CIRCUIT_MESSAGE_MAX - sizeof(circuit_message)]{};

    [[nodiscard]] __u8* bytes() { return reinterpret_cast<__u8*>(this); }
    [[nodiscard]] __u32* ring_refs() {
        return reinterpret_cast<__u32*>(bytes() + sizeof(circuit_msg_ring));
    }
    [[nodiscard]] __u16 type() const { return message.header.type; }
};

}  // namespace rogue
