// SPDX-License-Identifier: GPL-2.0-or-later
#include "common/message.hpp"

#include <algorithm>

#include "circuit/message.h"

namespace circuit {
namespace {

// Zero for a type that has no one length.
std::size_t proxy_message_length(std::uint16_t type) {
    switch (type) {
        case msg_flow_query:
        case msg_flow_verdict:
            return sizeof(FlowMessage);
        case msg_datagrams_dropped:
            return sizeof(circuit_msg_usage);
        case msg_flows_stale:
        case msg_link_behind:
        case msg_calls_taken:
        case msg_limit_reached:
        case msg_others_waiting:
        case msg_port_result:
        case msg_port_close:
        case msg_call_abandoned:
        case msg_table_commit:
        case msg_table_result:
            return sizeof(circuit_msg_status);
        case msg_link_facts:
            return sizeof(LinkFacts);
        case msg_port_open:
        case msg_port_held:
            return sizeof(PortMessage);
        case msg_dns_noted:
            return sizeof(DnsNoted);
        default:
            return 0;
    }
}

// Zero for a type that is no list.
std::size_t item_length(std::uint16_t type) {
    switch (type) {
        case msg_table_vms:
            return sizeof(TableVm);
        case msg_table_ports:
            return sizeof(TablePorts);
        case msg_table_sources:
            return sizeof(TableRange);
        case msg_table_rules:
            return sizeof(TableRule);
        case msg_table_counters:
            return sizeof(TableCounter);
        case msg_host_addresses:
            return sizeof(HostAddress);
        default:
            return 0;
    }
}

bool is_proxy_header(const circuit_header& untrusted_header) {
    const std::size_t length = untrusted_header.length;
    if (untrusted_header.type == msg_dns_answer || item_length(untrusted_header.type) != 0) {
        return length >= sizeof(ListMessage) && length <= CIRCUIT_MESSAGE_MAX && length % 8 == 0;
    }
    return length != 0 && length == proxy_message_length(untrusted_header.type);
}

}  // namespace

Result<> check_header(const circuit_header& untrusted_header, Dialect dialect) {
    if (circuit_header_valid(&untrusted_header)) return {};
    if (dialect == Dialect::proxy && is_proxy_header(untrusted_header)) return {};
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
    const Message message(untrusted_bytes);
    const std::size_t item = item_length(message.type());
    if (item != 0 &&
        untrusted_bytes.size() != sizeof(ListMessage) + item * message.as<ListMessage>().count) {
        return violation("a list has a wrong length");
    }
    return message;
}

}  // namespace circuit
