// SPDX-License-Identifier: GPL-2.0-or-later
#include "common/dns_answer.hpp"

namespace circuit {
namespace {

// Followed by the addresses, and then by the names.
struct Head {
    circuit_header header;
    CircuitId id;
    LinkId link;
    AddressBytes server;
    std::uint32_t ttl_s;
    std::uint16_t addresses;
    std::uint16_t names;
};
using NameField = std::array<char, 256>;

constexpr std::size_t length_of(std::size_t addresses, std::size_t names) {
    return sizeof(Head) + addresses * sizeof(AddressBytes) + names * sizeof(NameField);
}
static_assert(length_of(dns_addresses_max, 1 + dns_aliases_max) <= CIRCUIT_MESSAGE_MAX);

template <typename Value>
Value take(Bytes& bytes) {
    Value value;
    std::memcpy(&value, bytes.data(), sizeof(value));
    bytes = bytes.subspan(sizeof(value));
    return value;
}

}  // namespace

bool is_plain_dns_name(std::string_view name) {
    return !name.empty() && name.size() <= dns_name_max &&
           name.find_first_not_of("abcdefghijklmnopqrstuvwxyz0123456789-_.") == name.npos;
}

std::vector<std::uint8_t> DnsAnswer::encode() const {
    assert(addresses.size() <= dns_addresses_max && aliases.size() <= dns_aliases_max);
    auto head = make_message<Head>(msg_dns_answer);
    head.id = id;
    head.link = link;
    head.server = server.bytes();
    head.ttl_s = ttl_s;
    head.addresses = addresses.size();
    head.names = 1 + aliases.size();
    head.header.length = length_of(head.addresses, head.names);

    std::vector<std::uint8_t> message;
    const auto put = [&](Bytes bytes) {
        message.insert(message.end(), bytes.begin(), bytes.end());
    };
    const auto put_name = [&](const std::string& text) {
        NameField field;
        set_text(field, text);
        put(bytes_of(field));
    };
    put(bytes_of(head));
    for (const Address& address : addresses) put(address.bytes());
    put_name(name);
    for (const std::string& alias : aliases) put_name(alias);
    return message;
}

Result<DnsAnswer> DnsAnswer::decode(const Message& untrusted_message) {
    Bytes untrusted_rest = untrusted_message.bytes();
    if (untrusted_rest.size() < sizeof(Head)) return violation("a DNS answer is cut short");
    const auto head = take<Head>(untrusted_rest);
    if (head.addresses > dns_addresses_max || head.names == 0 || head.names > 1 + dns_aliases_max ||
        untrusted_message.bytes().size() != length_of(head.addresses, head.names)) {
        return violation("a DNS answer has a wrong length");
    }
    DnsAnswer answer{head.id, head.link, Address(head.server), {}, {}, {}, head.ttl_s};
    while (answer.addresses.size() < head.addresses) {
        answer.addresses.emplace_back(take<AddressBytes>(untrusted_rest));
    }
    while (!untrusted_rest.empty()) {
        const auto field = take<NameField>(untrusted_rest);
        if (!is_plain_dns_name(text_of(field))) return violation("a DNS answer has a bad name");
        (answer.name.empty() ? answer.name : answer.aliases.emplace_back()) = text_of(field);
    }
    return answer;
}

}  // namespace circuit
