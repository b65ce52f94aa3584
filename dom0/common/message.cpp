// SPDX-License-Identifier: GPL-2.0-or-later
#include "common/message.hpp"

#include <algorithm>

#include "circuit/message.h"

namespace circuit {
namespace {

// Zero for any other type.
std::size_t proxy_message_length(std::uint16_t type) {
    switch (type) {
        case msg_flow_query:
        case msg_flow_verdict:
            return sizeof(FlowMessage);
        case msg_datagrams_dropped:
            return sizeof(circuit_msg_usage);
        case msg_flows_stale:
            return sizeof(circuit_msg_status);
        default:
            return 0;
    }
}

}  // namespace

Result<> check_header(const circuit_header& untrusted_header, Dialect dialect) {
    if (circuit_header_valid(&untrusted_header)) return {};
    const std::size_t length = proxy_message_length(untrusted_header.type);
    if (dialect == Dialect::proxy && length != 0 && length == untrusted_header.length) return {};
    return violation("a message has an unknown type or a wrong length");
}

Result<Message> Message::check(Bytes untrusted_bytes, Dialect dialect) {
    if (untrusted_bytes.size() < sizeof(circuit_header)) return violation("a message is cut short");
    circuit_message untrusted{};
    std::memcpy(&untrusted, untrusted_bytes.data(),
                std::min(untrusted_bytes.size(), sizeof(untrusted)));
    if (const auto header = check_header(untrusted.header, dialect); !header) {
        return error_of(header);
    }
    if (untrusted.header.length != untrusted_bytes.size()) {
        return violation("a message is cut short");
    }
    if (!circuit_body_valid(&untrusted)) return violation("a message has a field out of range");
    return Message(untrusted_bytes);
}

}  // namespace circuit
