// SPDX-License-Identifier: GPL-2.0-or-later
#include "operator/admin/protocol.hpp"

#include <algorithm>

#include <nlohmann/json.hpp>

#include "circuit/policy/text.hpp"
#include "operator/admin/share_report.hpp"
#include "operator/model/limits.hpp"

namespace circuit::control {
namespace {

using Json = nlohmann::json;

constexpr int protocol_version = 1;

// A VM's name need not be UTF-8.
std::string to_text(const Json& value) {
    return value.dump(-1, ' ', false, Json::error_handler_t::replace);
}

std::string envelope(const char* key, const std::string& text) {
    return R"({"version":)" + std::to_string(protocol_version) + R"(,")" + key + R"(":)" + text +
           "}\n";
}

tl::unexpected<std::string> refusal(const char* code, const std::string& message) {
    return tl::make_unexpected(error_reply(code, message));
}

Json text_or_null(const std::string& text) { return text.empty() ? Json() : Json(text); }

Json describe(const std::vector<Address>& addresses) {
    Json list = Json::array();
    for (const Address& address : addresses) list.push_back(address.to_string());
    return list;
}

Json describe(const Parties& flow) {
    const auto end = [](const Party& party) -> Json {
        const auto& endpoint = party.endpoint;
        return {{"vm", text_or_null(party.vm)},
                {"address", endpoint ? Json(endpoint->address.to_string()) : Json()},
                {"port", endpoint ? Json(endpoint->port) : Json()}};
    };
    return {{"proto", to_string(flow.protocol)}, {"from", end(flow.from)}, {"to", end(flow.to)}};
}

std::int64_t seconds_between(Instant start, Instant end) {
    return std::chrono::duration_cast<std::chrono::seconds>(std::max(start, end) - start).count();
}

Json describe(const Counters& counters) {
    return {{"connects",
             {{"accepted", counters.accepted},
              {"rejected", counters.rejected},
              {"dropped", counters.dropped},
              {"refused", counters.refused},
              {"limited", counters.limited}}},
            {"violations", counters.violations},
            {"datagrams_dropped", counters.datagrams_dropped},
            {"pauses", counters.pauses}};
}

const char* state_name(const Peer& peer, const Vm& vm) {
    switch (peer.state) {
        case PeerState::absent:
            return "no-module";
        case PeerState::connecting:
            return "connecting";
        case PeerState::incompatible:
            return "incompatible";
        case PeerState::quarantined:
            return "quarantined";
        case PeerState::ready:
            break;
    }
    return vm.addresses.empty() ? "unaddressed" : "ready";
}

Json describe_proxy(const Core& core, PeerId proxy) {
    const Directory& directory = core.directory();
    const auto is_behind = [&](const auto& entry) {
        return entry.second.proxy == proxy && !entry.second.settings.uplink.empty();
    };
    const bool needed =
        directory.network_vms().empty() || std::ranges::any_of(directory.vms(), is_behind);
    return {{"connected", core.peer(proxy).state == PeerState::ready},
            {"needed", needed},
            {"errors", proxy_troubles(core.uplinks().at(proxy))}};
}

Json describe_uplinks(const Core& core) {
    std::map<std::string, Json> by_name;
    for (const auto& [proxy, name] : core.directory().network_vms()) {
        Json& entry = by_name[name] = describe_proxy(core, proxy);
        entry["vm"] = name;
        entry["running"] = core.directory().named(name).has_value();
        entry["message"] = core.peer(proxy).message;
    }
    Json list = Json::array();
    for (auto& [name, entry] : by_name) list.push_back(std::move(entry));
    return list;
}

std::string show_status(const Core& core, const OperatorStatus& status, Instant now) {
    const auto& circuits = core.circuits();
    const auto is_open = [](const auto& entry) { return entry.second.introduced; };
    return to_text({{"version", CIRCUIT_VERSION},
                    {"uptime_seconds", seconds_between(status.started, now)},
                    {"policy",
                     {{"file", status.policy_file},
                      {"valid", status.policy_valid},
                      {"rules", core.directory().policy().rule_count()},
                      {"errors", policy::diagnostics_json<Json>(status.latest_load.errors)},
                      {"warnings", policy::diagnostics_json<Json>(status.latest_load.warnings)}}},
                    {"proxy", describe_proxy(core, proxy_peer)},
                    {"uplinks", describe_uplinks(core)},
                    {"state", {{"resuming", core.is_resuming()}, {"errors", status.state_errors}}},
                    {"abi_version", CIRCUIT_ABI_VERSION},
                    {"vms", core.directory().vms().size()},
                    {"links", core.link_count()},
                    {"circuits", std::count_if(circuits.begin(), circuits.end(), is_open)},
                    {"counters", describe(core.totals())}});
}

std::string list_vms(const Core& core) {
    std::map<PeerId, std::size_t> circuits;
    for (const auto& [id, circuit] : core.circuits()) {
        if (!circuit.introduced) continue;
        ++circuits[circuit.caller];
        ++circuits[circuit.callee];
    }
    std::map<std::uint16_t, PeerId> by_domid;
    for (const auto& [id, vm] : core.directory().vms()) by_domid[vm.domid] = id;

    Json list = Json::array();
    for (const auto& [domid, id] : by_domid) {
        const Vm& vm = core.directory().vms().at(id);
        const Peer& peer = core.peer(id);
        list.push_back({{"name", vm.name},
                        {"domid", domid},
                        {"generation", id},
                        {"state", state_name(peer, vm)},
                        {"message", peer.message.empty() ? vm.address_error : peer.message},
                        {"abi_version", peer.abi_version ? Json(*peer.abi_version) : Json()},
                        {"addresses", describe(vm.addresses)},
                        {"mark", vm.mark},
                        {"uplink", text_or_null(vm.settings.uplink)},
                        {"tags", vm.settings.tags},
                        {"circuits", circuits[id]},
                        {"counters", describe(peer.counters)}});
    }
    return to_text(list);
}

// A base ring lies within the circuit's first pages.
std::uint64_t pages_of(const Usage& usage) {
    const auto larger = [](std::uint32_t ring) {
        return ring > CIRCUIT_PAGE_SIZE ? ring / CIRCUIT_PAGE_SIZE : 0;
    };
    return CIRCUIT_BASE_PAGES + larger(usage.send_ring) + larger(usage.receive_ring);
}

Json describe(const Circuit& circuit, const Core& core, Instant now) {
    const auto& usage = circuit.usage;
    Json entry = describe(core.parties(circuit.caller, circuit.callee, circuit.setup));
    entry["id"] = circuit.number;
    entry["path"] = circuit.is_proxied() ? "proxy" : "direct";
    entry["ring_bytes"] = usage ? Json(std::max(usage->send_ring, usage->receive_ring)) : Json();
    entry["sent_bytes"] = usage ? Json(usage->sent) : Json();
    entry["received_bytes"] = usage ? Json(usage->received) : Json();
    entry["pages"] = pages_of(usage.value_or(Usage()));
    entry["age_seconds"] = seconds_between(circuit.created, now);
    entry["rule"] = circuit.rule;
    return entry;
}

// One entry at a time, since a tree of them all would be ten times the size of the text.
std::string list_circuits(const Core& core, Instant now) {
    std::string text = "[";
    for (const auto& [id, circuit] : core.circuits()) {
        if (!circuit.introduced) continue;
        if (text.size() > 1) text += ',';
        text += to_text(describe(circuit, core, now));
    }
    return text + ']';
}

Json describe_families(std::uint32_t families) {
    Json names;
    if ((families & CIRCUIT_CLAIM_IPV4) != 0) names.push_back("ipv4");
    if ((families & CIRCUIT_CLAIM_IPV6) != 0) names.push_back("ipv6");
    return names;
}

Json describe(const policy::Share& share, const ShareReport& report) {
    Json protocols = Json::array();
    for (const Protocol protocol : share.protocols) protocols.push_back(to_string(protocol));
    Json ports = Json::array();
    for (const auto& range : share.ports) {
        ports.push_back({{"first", range.first}, {"last", range.last}});
    }
    Json vms = Json::array();
    for (const std::string& pattern : share.vm_patterns) vms.push_back("vm:" + pattern);
    for (const std::string& tag : share.tags) vms.push_back("tag:" + tag);
    Json holders = Json::array();
    for (const Holding& holding : report.holders) {
        holders.push_back({{"vm", holding.vm},
                           {"proto", to_string(holding.protocol)},
                           {"port", holding.port},
                           {"vm_port", share.guest_port(holding.port)},
                           {"state", holding.serving ? "serving" : "bound"},
                           {"families", describe_families(holding.families)}});
    }
    return {{"file", share.location.file},
            {"line", share.location.line},
            {"mode", to_string(share.mode)},
            {"addresses", describe(share.addresses)},
            {"protos", protocols},
            {"ports", ports},
            {"to_port", share.to_port ? Json(*share.to_port) : Json()},
            {"vms", vms},
            {"start_on_demand", share.start_on_demand},
            {"error", report.error},
            {"holders", holders}};
}

std::string list_ports(const Core& core) {
    const auto reports = report_shares(core);
    Json list = Json::array();
    for (std::size_t index = 0; index < reports.size(); ++index) {
        list.push_back(describe(core.directory().policy().shares()[index], reports[index]));
    }
    return to_text(list);
}

std::string show_load(const Core& core, const LoadReport& load) {
    return to_text({{"loaded", load.errors.empty()},
                    {"files", load.files},
                    {"rules", core.directory().policy().rule_count()},
                    {"reset", load.reset},
                    {"errors", policy::diagnostics_json<Json>(load.errors)},
                    {"warnings", policy::diagnostics_json<Json>(load.warnings)}});
}

std::string show_policy(const Core& core, const OperatorStatus& status) {
    const policy::Policy& policy = core.directory().policy();
    Json chains = Json::array();
    for (const auto& chain : policy.chains()) {
        Json rules = Json::array();
        for (auto index = chain.first_rule; index < chain.first_rule + chain.rule_count; ++index) {
            const policy::RuleInfo& rule = policy.rules()[index];
            rules.push_back({{"label", rule.label},
                             {"file", rule.location.file},
                             {"line", rule.location.line},
                             {"column", rule.location.column},
                             {"text", rule.text},
                             {"hits", core.checker().hits(index)}});
        }
        chains.push_back({{"name", chain.name},
                          {"hook", chain.hook ? Json(to_string(*chain.hook)) : Json()},
                          {"policy", chain.policy ? Json(to_string(*chain.policy)) : Json()},
                          {"rules", std::move(rules)}});
    }
    return to_text({{"valid", status.policy_valid},
                    {"files", status.policy_files},
                    {"chains", std::move(chains)}});
}

std::string explain(const Core& core, const policy::Question& question) {
    const auto explanation =
        policy::explain(core.directory().policy(), question, core.checker().world());
    if (!explanation) return error_reply("bad-argument", explanation.error());
    return envelope("result", to_text(policy::explanation_json<Json>(*explanation)));
}

// Null if it is absent.
const Json& field(const Json& request, const char* key) {
    static const Json absent;
    const auto found = request.find(key);
    return found == request.end() ? absent : *found;
}

template <typename Enum>
std::optional<Enum> by_name(const Json& name, std::initializer_list<Enum> values) {
    for (const Enum value : values) {
        if (to_string(value) == name.get_ref<const std::string&>()) return value;
    }
    return std::nullopt;
}

tl::expected<Request, std::string> parse_events(const Json& request) {
    const Json& follow = field(request, "follow");
    if (!follow.is_null() && !follow.is_boolean()) {
        return refusal("bad-request", R"("follow" must be true or false)");
    }
    return Request{Command::events, follow.is_boolean() && follow.get<bool>()};
}

tl::expected<Request, std::string> parse_kill(const Json& request) {
    const Json& id = field(request, "id");
    const Json& vm = field(request, "vm");
    if (id.is_number_unsigned() && vm.is_null()) {
        return Request{Command::kill, false, id.get<CircuitId>()};
    }
    if (vm.is_string() && id.is_null()) {
        return Request{Command::kill, false, std::nullopt, vm.get<std::string>()};
    }
    return refusal("bad-request", R"(kill needs either a number as "id" or a string as "vm")");
}

tl::expected<Request, std::string> parse_explain(const Json& request) {
    using policy::Hook;
    const Json& from = field(request, "from");
    const Json& to = field(request, "to");
    const Json& proto = field(request, "proto");
    const Json& port = field(request, "port");
    const Json& hook = field(request, "hook");
    if (!from.is_string() || !to.is_string() || !proto.is_string() || !port.is_number_integer() ||
        !(hook.is_null() || hook.is_string())) {
        return refusal("bad-request", R"(policy-explain needs strings as "from", "to" and )"
                                      R"("proto", and a number as "port")");
    }
    const auto protocol = by_name(proto, {Protocol::tcp, Protocol::udp});
    if (!protocol) return refusal("bad-argument", R"("proto" must be "tcp" or "udp")");
    if (!port.is_number_unsigned() || port.get<std::uint64_t>() > UINT16_MAX) {
        return refusal("bad-argument", R"("port" must be at most 65535)");
    }
    Request parsed{Command::policy_explain};
    parsed.question = {from.get<std::string>(), to.get<std::string>(), *protocol,
                       port.get<std::uint16_t>()};
    if (hook.is_null()) return parsed;
    parsed.question.hook = by_name(hook, {Hook::forward, Hook::output, Hook::input, Hook::bind});
    if (parsed.question.hook) return parsed;
    return refusal("bad-argument", R"("hook" must be "forward", "output", "input" or "bind")");
}

}  // namespace

tl::expected<Request, std::string> parse_request(std::string_view untrusted_line) {
    if (untrusted_line.size() >= limits::admin_request_bytes) {
        return refusal("bad-request", "the request is too long");
    }
    const Json request = Json::parse(untrusted_line, nullptr, false);
    if (!request.is_object()) return refusal("bad-request", "the request is not a JSON object");

    const auto version = request.find("version");
    if (version == request.end() || !version->is_number_integer()) {
        return refusal("bad-request", R"(the request needs a number as "version")");
    }
    if (*version != protocol_version) {
        return refusal("unsupported-version",
                       "the operator speaks version " + std::to_string(protocol_version));
    }
    const auto command = request.find("command");
    if (command == request.end() || !command->is_string()) {
        return refusal("bad-request", R"(the request needs a string as "command")");
    }
    const auto& name = command->get_ref<const std::string&>();
    if (name == "status") return Request{Command::status};
    if (name == "vms") return Request{Command::vms};
    if (name == "circuits") return Request{Command::circuits};
    if (name == "ports") return Request{Command::ports};
    if (name == "events") return parse_events(request);
    if (name == "kill") return parse_kill(request);
    if (name == "policy-reload") return Request{Command::policy_reload};
    if (name == "policy-show") return Request{Command::policy_show};
    if (name == "policy-explain") return parse_explain(request);
    return refusal("unknown-command", "unknown command " + policy::quote(name));
}

std::string reply_to(const Request& request, const Core& core, const OperatorStatus& status,
                     Instant now) {
    switch (request.command) {
        case Command::vms:
            return envelope("result", list_vms(core));
        case Command::circuits:
            return envelope("result", list_circuits(core, now));
        case Command::ports:
            return envelope("result", list_ports(core));
        case Command::events:
            return events_reply(core.events(), 0);
        case Command::policy_reload:
            return envelope("result", show_load(core, status.latest_load));
        case Command::policy_show:
            return envelope("result", show_policy(core, status));
        case Command::policy_explain:
            return explain(core, request.question);
        default:
            assert(request.command == Command::status);
            return envelope("result", show_status(core, status, now));
    }
}

std::string events_reply(const EventLog& events, std::uint64_t after_sequence) {
    const auto& backlog = events.backlog();
    const std::size_t count = std::min(events.last_sequence() - after_sequence, backlog.size());
    Json list = Json::array();
    for (std::size_t index = backlog.size() - count; index < backlog.size(); ++index) {
        const Event& event = backlog[index];
        list.push_back({{"sequence", event.sequence},
                        {"time_ms", event.time.time_since_epoch().count()},
                        {"kind", to_string(event.kind)},
                        {"vm", text_or_null(event.vm)},
                        {"flow", event.flow ? describe(*event.flow) : Json()},
                        {"rule", text_or_null(event.rule)},
                        {"message", event.message},
                        {"suppressed", event.suppressed}});
    }
    return envelope("result", to_text(list));
}

std::string kill_reply(std::size_t killed) {
    return envelope("result", to_text({{"killed", killed}}));
}

std::string error_reply(const char* code, const std::string& message) {
    return envelope("error", to_text({{"code", code}, {"message", message}}));
}

}  // namespace circuit::control
