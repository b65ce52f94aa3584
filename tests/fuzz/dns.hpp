// SPDX-License-Identifier: GPL-2.0-or-later
// DNS messages for the proxy's target.
#pragma once

#include <arpa/nameser.h>

#include "proxy/circuit/dns_watch.hpp"
#include "wire.hpp"

namespace circuit::fuzz {

// A query for "a.b", or a response to it with aliases and addresses. Either may be damaged.
inline Buffer dns_message(fuzz_input* input, bool response) {
    const std::uint8_t type = fuzz_below(input, 2) == 0 ? ns_t_a : ns_t_aaaa;
    const std::uint8_t flags = response ? 0x80 : 0;
    const std::uint8_t records = response ? 1 + fuzz_below(input, 12) : 0;
    Buffer bytes{0, 0, flags, 0, 0, 1, 0, records, 0, 0, 0, 0, 1, 'a', 1, 'b', 0, 0, type, 0, 1};
    std::uint8_t owner = NS_HFIXEDSZ;
    for (int record = 0; record < records; ++record) {
        const std::uint8_t choice = fuzz_byte(input);
        const bool alias = choice >= 'A';
        const std::uint8_t kind = alias ? std::uint8_t{ns_t_cname} : type;
        const std::uint8_t size = kind == ns_t_aaaa ? 16 : 4;
        bytes.insert(bytes.end(), {0xc0, owner, 0, kind, 0, 1, fuzz_byte(input), 0, 0, 9, 0, size});
        if (alias) owner = bytes.size();
        bytes.insert(bytes.end(), {1, choice, 0xc0, NS_HFIXEDSZ});
        bytes.resize(bytes.size() + size - 4);
    }
    return damaged(input, bytes);
}

// Whatever the proxy makes of a response, the operator must take.
inline void fuzz_dns(fuzz_input* input) {
    const Buffer response =
        fuzz_below(input, 2) == 0 ? dns_message(input, true) : take_bytes(input);
    Buffer query = response;
    if (query.size() > 2) query[2] = 0;
    proxy::DnsWatch watch;
    watch.on_query({}, query);
    if (const auto answer = watch.on_response({}, response)) {
        const Buffer bytes = answer->encode();
        const auto taken = DnsAnswer::decode(Message::check(bytes, Dialect::proxy).value());
        FUZZ_CHECK(taken && taken->encode() == bytes);
    }
}

}  // namespace circuit::fuzz
