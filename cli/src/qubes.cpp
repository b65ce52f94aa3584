// SPDX-License-Identifier: GPL-2.0-or-later
#include "qubes.hpp"

#include <algorithm>
#include <cctype>
#include <ctime>
#include <sstream>

#include <fmt/chrono.h>
#include <fmt/format.h>

#include "circuit/policy/load.hpp"
#include "circuit/policy/text.hpp"
#include "qubes_rule.hpp"

namespace circuit::cli {
namespace {

constexpr unsigned dns_port = 53;
constexpr std::size_t longest_rule_name = 100;  // as in a policy

// In particular it is no pattern, and needs no escaping.
bool is_plain_name(std::string_view name) {
    return !name.empty() && std::isalnum(static_cast<unsigned char>(name.front())) != 0 &&
           std::ranges::all_of(name, [](unsigned char letter) {
               return std::isalnum(letter) != 0 || letter == '-' || letter == '_' || letter == '.';
           });
}

std::string toml_string(std::string_view text) {
    std::string result = "\"";
    for (const char letter : policy::printable(text)) {
        if (letter == '"' || letter == '\\') result += '\\';
        result += letter;
    }
    return result + '"';
}

std::string toml_list(const std::vector<std::string>& items) {
    std::vector<std::string> strings(items.size());
    std::ranges::transform(items, strings.begin(), toml_string);
    return items.size() == 1 ? strings.front() : fmt::format("[{}]", fmt::join(strings, ", "));
}

// A rule of Qubes, in our terms.
struct Translation {
    bool left_out = false;
    std::string note;
    std::vector<std::string> to;  // anywhere if empty
    std::optional<QubesRule::Ports> ports;
};

Translation leave_out(const std::string& why) { return {true, "left out: " + why, {}, {}}; }

// All conditions of a rule must hold, so a port or a prefix narrows "specialtarget=dns".
Translation narrow_to_dns(const QubesRule& rule, const QubesSettings& settings,
                          Translation result) {
    if (rule.ports && (rule.ports->first > dns_port || rule.ports->last < dns_port)) {
        return leave_out("it matches nothing, since DNS has port 53");
    }
    result.ports = {dns_port, dns_port};
    if (settings.dns_servers.empty() || !rule.host_name.empty()) {
        const std::string why = settings.dns_servers.empty()
                                    ? "name the DNS servers with --dns"
                                    : "a rule cannot ask for both a name and the DNS servers";
        if (rule.accepts) return leave_out(why);
        result.note = "now rejects port 53 whether or not the server is the VM's: " + why;
        return result;
    }
    result.to.clear();
    for (const auto& server : settings.dns_servers) {
        if (!rule.network || rule.network->contains(server))
            result.to.push_back(server.to_string());
    }
    return result.to.empty() ? leave_out("it matches none of the DNS servers") : result;
}

Translation translate(const QubesRule& rule, const QubesSettings& settings) {
    if (rule.protocol == "icmp") return leave_out("circuits carry no ICMP");
    Translation result;
    if (rule.ports) {
        result.ports = {std::max(rule.ports->first, 1U), std::min(rule.ports->last, 65535U)};
        if (result.ports->first > result.ports->last) return leave_out("no socket has that port");
    }
    if (rule.network) result.to = {rule.network->to_string()};
    if (!rule.host_name.empty()) {
        result.to = {rule.host_name};
        if (!rule.accepts) {
            result.note =
                "weaker: a name matches only addresses that the VM looked up by plain DNS, so drop "
                "the addresses too";
        }
    }
    return rule.only_dns ? narrow_to_dns(rule, settings, std::move(result)) : result;
}

// Cut between characters, and after escaping, which lengthens it.
std::string rule_name(std::string_view vm, std::string_view label, std::string_view comment) {
    std::string name = policy::printable(
        fmt::format("{} {}{}{}", vm, label, comment.empty() ? "" : ": ", comment));
    if (name.size() <= longest_rule_name) return name;
    std::size_t kept = longest_rule_name;
    while ((static_cast<unsigned char>(name[kept]) & 0xc0U) == 0x80) --kept;
    return name.substr(0, kept);
}

// Qubes' "drop" answers with an ICMP error, so it is our "reject".
std::string format_rule(std::string_view vm, std::string_view label, const QubesRule& rule,
                        const Translation& ours, const QubesSettings& settings) {
    const std::string name = rule_name(vm, label, rule.comment);
    std::string text = fmt::format("\n[[chain.\"{}\".rule]]\nname = {}\nfrom = \"vm:{}\"\n",
                                   settings.chain, toml_string(name), vm);
    if (!ours.to.empty()) text += fmt::format("to = {}\n", toml_list(ours.to));
    if (!rule.protocol.empty()) text += fmt::format("proto = \"{}\"\n", rule.protocol);
    if (const auto& ports = ours.ports) {
        text += ports->first == ports->last
                    ? fmt::format("dport = {}\n", ports->first)
                    : fmt::format("dport = \"{}-{}\"\n", ports->first, ports->last);
    }
    if (rule.expires) text += fmt::format("expires = {:%FT%T}Z\n", fmt::gmtime(*rule.expires));
    return text + fmt::format("verdict = \"{}\"\n", rule.accepts ? "accept" : "reject");
}

// Empty if the rules load.
std::string objection_to(const std::string& rules, const QubesSettings& settings) {
    const auto loaded = policy::parse(
        {{"", fmt::format("[chain.\"{}\"]\nhook = \"output\"\n{}", settings.chain, rules)}});
    return loaded.policy ? "" : loaded.policy.error().front().message;
}

// Empty if the VM's circuits would leave where its packets do.
std::string why_kept_in(const WayOut& way) {
    if (way.netvm.empty()) return "it has no netvm";
    if (way.netvm == way.uplink) return "";
    return fmt::format("its circuits would go around its netvm {}, since {}",
                       policy::quote(way.netvm),
                       way.uplink.empty() ? "the policy gives it no uplink"
                                          : "its uplink is " + policy::quote(way.uplink));
}

}  // namespace

tl::expected<QubesImport, std::string> import_qubes(std::string_view vm, std::string_view listing,
                                                    const std::optional<WayOut>& way_out,
                                                    const QubesSettings& settings) {
    for (const std::string_view name : {vm, std::string_view(settings.chain)}) {
        if (is_plain_name(name)) continue;
        return tl::make_unexpected(policy::quote(name) + " cannot name a qube or a chain");
    }
    QubesImport result{fmt::format("# The firewall of the qube {}.\n", vm), {}};
    const auto note = [&result](std::string_view place, std::string_view text) {
        result.toml +=
            "\n# " + result.notes.emplace_back(fmt::format("{}: {}", place, text)) + '\n';
    };
    if (!way_out) {
        note(vm, "its netvm is unknown here; use these rules only if that is its uplink");
    } else if (const auto why = why_kept_in(*way_out); !why.empty()) {
        note(vm, "not let out: " + why);
        result.toml += format_rule(vm, "is not let out", {}, {}, settings);
        return result;
    } else {
        // Qubes keeps qubes apart on its forward hook, which the proxy's sockets do not pass.
        const Translation others{
            false, "", {"10.137.0.0/16", "10.138.0.0/16", "fd09:24ef:4179::/64"}, {}};
        result.toml += format_rule(vm, "to other qubes", {}, others, settings);
    }
    bool decides_all = false;
    // Rules count from 0, as in "qvm-firewall list".
    unsigned number = 0;
    std::istringstream lines{std::string(listing)};
    for (std::string line; std::getline(lines, line);) {
        line.erase(line.find_last_not_of(" \t\r") + 1);
        if (line.empty()) continue;
        const auto label = fmt::format("rule {}", number++);
        const auto place = fmt::format("{} {} ({})", vm, label, policy::printable(line));
        const auto rule = parse_qubes_rule(line);
        if (!rule) return tl::make_unexpected(place + ": " + rule.error());

        const Translation ours = decides_all ? leave_out("an earlier rule matches everything")
                                             : translate(*rule, settings);
        if (!ours.note.empty()) note(place, ours.note);
        if (ours.left_out) continue;
        const std::string text = format_rule(vm, label, *rule, ours, settings);
        if (const auto objection = objection_to(text, settings); !objection.empty()) {
            return tl::make_unexpected(fmt::format("{}: {}", place, objection));
        }
        result.toml += text;
        decides_all = ours.to.empty() && !ours.ports && rule->protocol.empty() && !rule->expires;
    }
    if (!decides_all) result.toml += format_rule(vm, "matched no rule", {}, {}, settings);
    if (const auto objection = objection_to(result.toml, settings); !objection.empty()) {
        return tl::make_unexpected(fmt::format("{}: {}", vm, objection));
    }
    return result;
}

}  // namespace circuit::cli
