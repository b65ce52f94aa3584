// SPDX-License-Identifier: GPL-2.0-or-later
#include "operator/admin_protocol.hpp"

#include <netinet/in.h>

#include <algorithm>

#include <nlohmann/json.hpp>

#include "circuit/policy/text.hpp"
#include "operator/limits.hpp"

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
    return tl::make_unexpected(envelope("error", to_text({{"code", code}, {"message", message}})));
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
            {"datagrams_dropped", counters.datagrams_dropped}};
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

std::string show_status(const Switchboard& switchboard, const OperatorStatus& status, Instant now) {
    Json errors = Json::array();
    for (const auto& error : status.policy_errors) {
        errors.push_back({{"file", error.file},
                          {"line", error.line},
                          {"column", error.column},
                          {"message", error.message}});
    }
    const auto& circuits = switchboard.circuits();
    const auto is_open = [](const auto& entry) { return entry.second.introduced; };
    return to_text(
        {{"version", CIRCUIT_VERSION},
         {"uptime_seconds", seconds_between(status.started, now)},
         {"policy",
          {{"file", status.policy_file},
           {"valid", status.policy_valid},
           {"rules", switchboard.directory().policy().rule_count()},
           {"errors", errors}}},
         {"proxy", {{"connected", switchboard.peer(proxy_peer).state == PeerState::ready}}},
         {"vms", switchboard.directory().vms().size()},
         {"links", switchboard.link_count()},
         {"circuits", std::count_if(circuits.begin(), circuits.end(), is_open)},
         {"counters", describe(switchboard.totals())}});
}

std::string list_vms(const Switchboard& switchboard) {
    std::map<PeerId, std::size_t> circuits;
    for (const auto& [id, circuit] : switchboard.circuits()) {
        if (!circuit.introduced) continue;
        ++circuits[circuit.caller];
        ++circuits[circuit.callee];
    }
    std::map<std::uint16_t, PeerId> by_domid;
    for (const auto& [id, vm] : switchboard.directory().vms()) by_domid[vm.domid] = id;

    Json list = Json::array();
    for (const auto& [domid, id] : by_domid) {
        const Vm& vm = switchboard.directory().vms().at(id);
        const Peer& peer = switchboard.peer(id);
        Json addresses = Json::array();
        for (const Address& address : vm.addresses) addresses.push_back(address.to_string());
        list.push_back({{"name", vm.name},
                        {"domid", domid},
                        {"generation", id},
                        {"state", state_name(peer, vm)},
                        {"message", peer.message.empty() ? vm.address_error : peer.message},
                        {"abi_version", peer.abi_version ? Json(*peer.abi_version) : Json()},
                        {"addresses", addresses},
                        {"tags", vm.settings.tags},
                        {"circuits", circuits[id]},
                        {"counters", describe(peer.counters)}});
    }
    return to_text(list);
}

Json describe(const Circuit& circuit, const Directory& directory, Instant now) {
    const auto end = [&](PeerId peer, const circuit_endpoint& endpoint, bool known) -> Json {
        return {
            {"vm", peer == proxy_peer ? Json() : Json(directory.vms().at(peer).name)},
            {"address", known ? Json(Endpoint::from_abi(endpoint).address.to_string()) : Json()},
            {"port", known ? Json(endpoint.port) : Json()}};
    };
    const auto& usage = circuit.usage;
    return {{"id", circuit.setup.id},
            {"proto", circuit.setup.protocol == IPPROTO_UDP ? "udp" : "tcp"},
            {"from", end(circuit.caller, circuit.setup.source, true)},
            {"to", end(circuit.callee, circuit.setup.destination, !circuit.serves_many_peers())},
            {"path", circuit.callee == proxy_peer ? "proxy" : "direct"},
            {"ring_bytes", usage ? Json(usage->ring) : Json()},
            {"sent_bytes", usage ? Json(usage->sent) : Json()},
            {"received_bytes", usage ? Json(usage->received) : Json()},
            {"age_seconds", seconds_between(circuit.created, now)},
            {"rule", circuit.rule}};
}

// One entry at a time, since a tree of them all would be ten times the size of the text.
std::string list_circuits(const Switchboard& switchboard, Instant now) {
    std::string text = "[";
    for (const auto& [id, circuit] : switchboard.circuits()) {
        if (!circuit.introduced) continue;
        if (text.size() > 1) text += ',';
        text += to_text(describe(circuit, switchboard.directory(), now));
    }
    return text + ']';
}

}  // namespace

tl::expected<Command, std::string> parse_request(std::string_view untrusted_line) {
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
    if (name == "status") return Command::status;
    if (name == "vms") return Command::vms;
    if (name == "circuits") return Command::circuits;
    return refusal("unknown-command", "unknown command " + policy::quote(name));
}

std::string reply_to(Command command, const Switchboard& switchboard, const OperatorStatus& status,
                     Instant now) {
    if (command == Command::vms) return envelope("result", list_vms(switchboard));
    if (command == Command::circuits) return envelope("result", list_circuits(switchboard, now));
    return envelope("result", show_status(switchboard, status, now));
}

}  // namespace circuit::control
