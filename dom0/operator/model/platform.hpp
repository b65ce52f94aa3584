// SPDX-License-Identifier: GPL-2.0-or-later
// The line between the operator's decisions and the world.
#pragma once

#include <netinet/in.h>

#include <chrono>
#include <string>

#include "common/log.hpp"
#include "common/message.hpp"
#include "common/rate.hpp"
#include "operator/model/directory.hpp"
#include "operator/model/saved_state.hpp"

namespace circuit::control {

using WallTime = std::chrono::sys_time<std::chrono::milliseconds>;

// All that the core and its parts can do to the world. No call may lead back into them.
class Platform {
  public:
    virtual ~Platform() = default;

    virtual void send(PeerId to, Bytes message) = 0;
    // Bytes that were sent and that the peer has not yet taken.
    [[nodiscard]] virtual std::size_t backlog(PeerId of) const = 0;
    // Whether a guest has under `call_window` introductions unread. If not, settle() follows when
    // it reads.
    [[nodiscard]] virtual bool keeps_up_with_calls(PeerId guest) = 0;
    virtual void log(Level level, const std::string& line) = 0;
    [[nodiscard]] virtual Instant now() const = 0;
    [[nodiscard]] virtual WallTime wall_time() const = 0;
    // Unless this fails, Core::start_ended() follows.
    [[nodiscard]] virtual Result<> start_vm(const std::string& name) = 0;
    // For the next operator. It is kept before anything that is sent after it leaves.
    virtual void remember(const SavedRecord& record) = 0;
    // Not zero, below 2^63, and not to be guessed.
    [[nodiscard]] virtual std::uint64_t secret_number() = 0;

    template <typename Body>
    void send_message(PeerId to, const Body& body) {
        send(to, bytes_of(body));
    }
    [[nodiscard]] policy::Time policy_time() const {
        return std::chrono::floor<std::chrono::seconds>(wall_time());
    }
};

// `number` is known to be one of the two.
[[nodiscard]] inline Protocol protocol_of(std::uint8_t number) {
    return number == IPPROTO_UDP ? Protocol::udp : Protocol::tcp;
}

[[nodiscard]] inline std::uint8_t number_of(Protocol protocol) {
    return protocol == Protocol::udp ? IPPROTO_UDP : IPPROTO_TCP;
}

[[nodiscard]] inline FlowVerdict flow_verdict(policy::Verdict verdict) {
    if (verdict == policy::Verdict::accept) return FlowVerdict::accept;
    return verdict == policy::Verdict::reject ? FlowVerdict::reject : FlowVerdict::drop;
}

// CONFIG or SHARES. The items fit in one message.
template <typename Item>
[[nodiscard]] std::vector<std::uint8_t> counted_message(std::uint16_t type,
                                                        const std::vector<Item>& items) {
    auto head = make_message<circuit_msg_config>(type);
    head.count = items.size();
    head.header.length += items.size() * sizeof(Item);
    std::vector<std::uint8_t> bytes(head.header.length);
    auto out = std::copy_n(bytes_of(head).begin(), sizeof(head), bytes.begin());
    for (const Item& item : items) out = std::copy_n(bytes_of(item).begin(), sizeof(item), out);
    return bytes;
}

[[nodiscard]] inline Rate rate_of(const policy::RateLimit& limit) {
    return {static_cast<int>(limit.burst), limit.interval()};
}

}  // namespace circuit::control
