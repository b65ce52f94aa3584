// SPDX-License-Identifier: GPL-2.0-or-later
#include "read_ports.hpp"

#include <set>

#include <fmt/core.h>

#include "circuit/policy/text.hpp"
#include "spans.hpp"

namespace circuit::policy {
namespace {

const Vocabulary protocol_words{"protocol", {"tcp", "udp"}};  // in the order of Protocol

// Built in, and not read from /etc/services, so that a policy means the same on every machine.
const std::map<std::string_view, std::uint16_t> services{
    {"ftp-data", 20},
    {"ftp", 21},
    {"ssh", 22},
    {"telnet", 23},
    {"smtp", 25},
    {"whois", 43},
    {"domain", 53},
    {"dns", 53},
    {"tftp", 69},
    {"http", 80},
    {"www", 80},
    {"kerberos", 88},
    {"pop3", 110},
    {"sunrpc", 111},
    {"nntp", 119},
    {"ntp", 123},
    {"imap", 143},
    {"imap2", 143},
    {"snmp", 161},
    {"bgp", 179},
    {"ldap", 389},
    {"https", 443},
    {"microsoft-ds", 445},
    {"submissions", 465},
    {"smtps", 465},
    {"isakmp", 500},
    {"syslog", 514},
    {"submission", 587},
    {"ipp", 631},
    {"ldaps", 636},
    {"domain-s", 853},
    {"rsync", 873},
    {"ftps", 990},
    {"imaps", 993},
    {"pop3s", 995},
    {"socks", 1080},
    {"openvpn", 1194},
    {"ms-sql-s", 1433},
    {"radius", 1812},
    {"mqtt", 1883},
    {"nfs", 2049},
    {"mysql", 3306},
    {"ms-wbt-server", 3389},
    {"svn", 3690},
    {"sip", 5060},
    {"xmpp-client", 5222},
    {"xmpp-server", 5269},
    {"postgresql", 5432},
    {"postgres", 5432},
    {"amqp", 5672},
    {"redis", 6379},
    {"ircs-u", 6697},
    {"http-alt", 8080},
    {"git", 9418},
    {"hkp", 11371},
};

std::string unknown_port(std::string_view text) {
    if (is_negated(text)) return fmt::format("{}: {}", quote(text), no_negation);
    Words names;
    for (const auto& service : services) names.push_back(service.first);
    if (const auto close = nearest(text, names)) {
        return fmt::format("unknown service {}; did you mean {}?", quote(text), quote(*close));
    }
    return fmt::format(
        R"({} is not a port; write a number, a known service, a range as "8000-8099", or a list as [80, 443])",
        quote(text));
}

tl::expected<PortRange, std::string> parse_ports(std::string_view text) {
    if (const auto service = services.find(fold(text)); service != services.end()) {
        return PortRange{service->second, service->second};
    }
    const auto dash = text.find('-');
    const auto first = parse_number(trim(text.substr(0, dash)));
    const auto last =
        dash == std::string_view::npos ? first : parse_number(trim(text.substr(dash + 1)));
    if (!first || !last) return tl::make_unexpected(unknown_port(text));

    const auto is_port = [](std::uint64_t number) { return number >= 1 && number <= 65535; };
    if (!is_port(*first) || !is_port(*last)) {
        return tl::make_unexpected(
            fmt::format("{} is out of range; ports go from 1 to 65535", quote(text)));
    }
    if (*first > *last) {
        return tl::make_unexpected(fmt::format(R"(range {} runs backwards; did you mean "{}-{}"?)",
                                               quote(text), *last, *first));
    }
    return PortRange{static_cast<std::uint16_t>(*first), static_cast<std::uint16_t>(*last)};
}

}  // namespace

std::vector<PortRange> read_ports(const Node& node, Reader& reader) {
    Spans spans;
    for (const Node& item : reader.items(node, MayBeEmpty::no)) {
        const auto text = reader.text(item);
        if (!text) continue;
        if (const auto range = parse_ports(*text)) {
            spans.push_back({range->first, range->last});
        } else {
            reader.report().error(item.position, range.error());
        }
    }
    std::vector<PortRange> ranges;
    for (const auto& [first, last] : merged(std::move(spans))) {
        ranges.push_back({static_cast<std::uint16_t>(first), static_cast<std::uint16_t>(last)});
    }
    return ranges;
}

std::vector<Protocol> read_protocols(const Node& node, Reader& reader) {
    std::set<Protocol> found;
    for (const Node& item : reader.items(node, MayBeEmpty::no)) {
        if (const auto index = reader.keyword(item, protocol_words)) {
            found.insert(static_cast<Protocol>(*index));
        }
    }
    return {found.begin(), found.end()};
}

}  // namespace circuit::policy
