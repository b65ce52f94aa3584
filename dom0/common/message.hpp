// SPDX-License-Identifier: GPL-2.0-or-later
// Checked messages, and the types that only the operator and a proxy exchange.
#pragma once

#include <cassert>
#include <cstdint>
#include <cstring>
#include <span>

#include "circuit/abi.h"
#include "common/result.hpp"

namespace circuit {

using Bytes = std::span<const std::uint8_t>;
using CircuitId = std::uint64_t;
using LinkId = std::uint64_t;

enum ProxyMessageType : std::uint16_t {
    // To the operator.
    msg_flow_query = 192,         // FlowMessage: may this UDP circuit send to this peer?
    msg_datagrams_dropped = 193,  // circuit_msg_usage, of a link: `sent` more were dropped
    // From the operator.
    msg_flow_verdict = 224,  // FlowMessage
    msg_flows_stale = 225,   // circuit_msg_status: no earlier verdict holds any longer
};

enum class FlowVerdict : std::uint32_t { accept, reject, drop };

struct FlowMessage {
    circuit_header header;
    CircuitId id;
    LinkId link;
    circuit_endpoint peer;
    FlowVerdict verdict;
};
static_assert(sizeof(FlowMessage) == 48);

// Which types a channel may carry.
enum class Dialect { guest, proxy };

[[nodiscard]] Result<> check_header(const circuit_header& untrusted_header, Dialect dialect);

// A view of private memory that has passed every check that needs no state.
class Message {
  public:
    [[nodiscard]] static Result<Message> check(Bytes untrusted_bytes, Dialect dialect);

    [[nodiscard]] std::uint16_t type() const { return as<circuit_header>().type; }
    [[nodiscard]] Bytes bytes() const { return bytes_; }

    // `Body` is the struct that goes with type().
    template <typename Body>
    [[nodiscard]] Body as() const {
        assert(bytes_.size() >= sizeof(Body));
        Body body;
        std::memcpy(&body, bytes_.data(), sizeof(body));
        return body;
    }

  private:
    explicit Message(Bytes bytes) : bytes_(bytes) {}
    Bytes bytes_;
};

template <typename Body>
[[nodiscard]] Body make_message(std::uint16_t type) {
    Body body{};
    body.header = {type, sizeof(Body), 0};
    return body;
}

[[nodiscard]] inline circuit_msg_status make_status(std::uint16_t type, std::uint64_t id,
                                                    int error = 0, std::uint32_t flags = 0) {
    return {{type, sizeof(circuit_msg_status), 0}, id, static_cast<std::uint32_t>(error), flags};
}

template <typename Body>
[[nodiscard]] Bytes bytes_of(const Body& body) {
    static_assert(std::has_unique_object_representations_v<Body>, "padding would leak memory");
    return {reinterpret_cast<const std::uint8_t*>(&body), sizeof(body)};
}

}  // namespace circuit
