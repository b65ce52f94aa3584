// SPDX-License-Identifier: GPL-2.0-or-later
#include "proxy/circuit/dns_watch.hpp"

#include <arpa/nameser.h>
#include <netdb.h>

#include <bit>

// Their successors are newer than Debian 12's c-ares.
#define CARES_NO_DEPRECATED
#include <ares.h>

#include "common/handle.hpp"

namespace circuit::proxy {
namespace {

struct Question {
    std::string name;
    int type;
    std::size_t key;
};

std::string lower_case(std::string text) {
    for (char& letter : text) {
        if (letter >= 'A' && letter <= 'Z') letter += 'a' - 'A';
    }
    return text;
}

int number_at(Bytes bytes, std::size_t at) { return bytes[at] << 8 | bytes[at + 1]; }

// Of a standard query or response with one question, which is for addresses.
std::optional<Question> question_of(const Address& server, Bytes untrusted, bool response) {
    constexpr int kind_bits = 0xf800;  // QR and the opcode
    if (untrusted.size() <= NS_HFIXEDSZ || number_at(untrusted, 4) != 1 ||
        (number_at(untrusted, 2) & kind_bits) != (response ? 0x8000 : 0)) {
        return std::nullopt;
    }
    char* expanded = nullptr;
    long length = 0;
    if (ares_expand_name(&untrusted[NS_HFIXEDSZ], untrusted.data(),
                         static_cast<int>(untrusted.size()), &expanded, &length) != ARES_SUCCESS) {
        return std::nullopt;
    }
    const Handle<char, ares_free_string> owner(expanded);
    std::string name = lower_case(expanded);
    const std::size_t end = NS_HFIXEDSZ + length;
    if (end + NS_QFIXEDSZ > untrusted.size() || !is_plain_dns_name(name)) return std::nullopt;
    const int type = number_at(untrusted, end);
    if ((type != ns_t_a && type != ns_t_aaaa) || number_at(untrusted, end + 2) != ns_c_in) {
        return std::nullopt;
    }
    std::string identity(server.bytes().begin(), server.bytes().end());
    identity.append(untrusted.begin(), untrusted.begin() + 2);
    identity.push_back(static_cast<char>(type));
    identity += name;
    return Question{std::move(name), type, std::hash<std::string>()(identity)};
}

Address address_of(const ares_addrttl& record) {
    return Address::from_v4(std::bit_cast<Address::V4Bytes>(record.ipaddr));
}

Address address_of(const ares_addr6ttl& record) {
    return Address(std::bit_cast<Address::Bytes>(record.ip6addr));
}

void add_alias(DnsAnswer& answer, const char* untrusted_name) {
    std::string name = lower_case(untrusted_name != nullptr ? untrusted_name : "");
    auto& aliases = answer.aliases;
    if (is_plain_dns_name(name) && name != answer.name && aliases.size() < dns_aliases_max &&
        std::find(aliases.begin(), aliases.end(), name) == aliases.end()) {
        aliases.push_back(std::move(name));
    }
}

template <typename Record>
void read_records(int (*parse)(const unsigned char*, int, hostent**, Record*, int*),
                  Bytes untrusted, DnsAnswer& answer) {
    std::array<Record, dns_addresses_max> records{};
    int count = dns_addresses_max;
    hostent* host = nullptr;
    const int status =
        parse(untrusted.data(), static_cast<int>(untrusted.size()), &host, records.data(), &count);
    const Handle<hostent, ares_free_hostent> owner(host);
    if (status != ARES_SUCCESS || host == nullptr) return;

    answer.ttl_s = UINT32_MAX;
    for (const Record& record : std::span(records).first(count)) {
        answer.addresses.push_back(address_of(record));
        // RFC 2181: a time with its top bit set counts as zero.
        answer.ttl_s = std::min<std::uint32_t>(answer.ttl_s, std::max(record.ttl, 0));
    }
    for (char** alias = host->h_aliases; alias != nullptr && *alias != nullptr; ++alias) {
        add_alias(answer, *alias);
    }
    add_alias(answer, host->h_name);
}

}  // namespace

void DnsWatch::on_query(const Address& server, Bytes untrusted_query) {
    const auto question = question_of(server, untrusted_query, false);
    if (!question) return;
    if (questions_.size() == limits::dns_questions_per_circuit)
        questions_.erase(questions_.begin());
    questions_.push_back(question->key);
}

std::optional<DnsAnswer> DnsWatch::on_response(const Address& server, Bytes untrusted_response) {
    if (questions_.empty()) return std::nullopt;
    auto question = question_of(server, untrusted_response, true);
    if (!question) return std::nullopt;
    const auto asked = std::find(questions_.begin(), questions_.end(), question->key);
    if (asked == questions_.end()) return std::nullopt;
    questions_.erase(asked);
    constexpr int rcode_bits = 0xf;
    if ((number_at(untrusted_response, 2) & rcode_bits) != ns_r_noerror) return std::nullopt;

    DnsAnswer answer;
    answer.server = server;
    answer.name = std::move(question->name);
    if (question->type == ns_t_a) {
        read_records(ares_parse_a_reply, untrusted_response, answer);
    } else {
        read_records(ares_parse_aaaa_reply, untrusted_response, answer);
    }
    if (answer.addresses.empty()) return std::nullopt;
    return answer;
}

std::vector<std::uint8_t> DnsStream::feed(Bytes untrusted_bytes) {
    assert(untrusted_bytes.size() <= left_);
    left_ -= untrusted_bytes.size();
    if (in_prefix_) {
        for (const std::uint8_t byte : untrusted_bytes) length_ = length_ << 8 | byte;
        if (left_ != 0) return {};
        const std::size_t length = std::exchange(length_, 0);
        in_prefix_ = length == 0;
        left_ = in_prefix_ ? prefix_size : length;
        auto lease = memory_.take(std::min(length, most_));
        to_keep_ = lease ? std::min(length, most_) : 0;
        if (lease) lease_ = std::move(*lease);
        message_.reserve(to_keep_);
        return {};
    }
    const Bytes kept = untrusted_bytes.first(std::min(untrusted_bytes.size(), to_keep_));
    message_.insert(message_.end(), kept.begin(), kept.end());
    to_keep_ -= kept.size();
    if (left_ != 0) return {};
    in_prefix_ = true;
    left_ = prefix_size;
    lease_ = {};
    return std::exchange(message_, {});
}

}  // namespace circuit::proxy
