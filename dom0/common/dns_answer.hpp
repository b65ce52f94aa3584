// SPDX-License-Identifier: GPL-2.0-or-later
// What a DNS server told a VM, as a value and as msg_dns_answer.
#pragma once

#include <string>
#include <vector>

#include "common/endpoint.hpp"
#include "common/message.hpp"

namespace circuit {

inline constexpr std::size_t dns_name_max = 253;
inline constexpr std::size_t dns_aliases_max = 7;
// Further addresses of one answer match no name.
inline constexpr std::size_t dns_addresses_max = 96;

// Names are in lower case, have no final dot, and hold only letters, digits, '-', '_' and '.'.
struct DnsAnswer {
    CircuitId id = 0;
    LinkId link = 0;
    Address server;
    std::string name;  // what the guest asked for
    // Where CNAME records led from there, in order. c-ares 1.18 omits the last of several.
    std::vector<std::string> aliases;
    std::vector<Address> addresses;  // of the last name of that chain
    std::uint32_t ttl_s = 0;         // the least along the chain

    [[nodiscard]] std::vector<std::uint8_t> encode() const;
    [[nodiscard]] static Result<DnsAnswer> decode(const Message& untrusted_message);
};

[[nodiscard]] bool is_plain_dns_name(std::string_view name);

}  // namespace circuit
