// SPDX-License-Identifier: GPL-2.0-or-later
#include "operator/model/saved_state.hpp"

#include <fmt/core.h>
#include <nlohmann/json.hpp>

#include "common/dns_answer.hpp"

namespace circuit::control {
namespace {

using StateJson = nlohmann::json;

constexpr const char* state_format = "circuit-state";
// Far from where a count could wrap, and exact in every reader of JSON.
constexpr std::uint64_t saved_number_max = std::uint64_t{1} << 53U;
constexpr std::size_t saved_line_max = 64 << 10;
constexpr std::array claim_states{"free", "bound", "serving"};

struct Damage : std::exception {};

void require_sound(bool condition) {
    if (!condition) throw Damage();
}

std::uint64_t saved_number(const StateJson& value, std::uint64_t least = 0,
                           std::uint64_t most = saved_number_max) {
    require_sound(value.is_number_unsigned());
    const auto number = value.get<std::uint64_t>();
    require_sound(number >= least && number <= most);
    return number;
}

Address saved_address(const StateJson& value) {
    const auto address = Address::parse(value.get_ref<const std::string&>());
    if (!address) throw Damage();
    return *address;
}

// Xen takes any bytes for a name, and JSON only UTF-8. So all but ASCII goes as numbers.
StateJson name_value(const std::string& name) {
    const std::vector<std::uint8_t> bytes(name.begin(), name.end());
    const bool ascii = std::all_of(bytes.begin(), bytes.end(), [](int byte) { return byte < 128; });
    return ascii ? StateJson(name) : StateJson(bytes);
}

std::string saved_vm_name(const StateJson& value) {
    if (!value.is_array()) return value.get<std::string>();
    std::string name;
    for (const StateJson& byte : value) name += static_cast<char>(saved_number(byte, 0, UINT8_MAX));
    return name;
}

StateJson fields_of(const SavedIds& ids) {
    return {{"kind", "ids"}, {"generation", ids.generation}, {"circuit", ids.circuit}};
}

StateJson fields_of(const SavedVm& vm) {
    StateJson addresses = StateJson::array();
    for (const Address& address : vm.addresses) addresses.push_back(address.to_string());
    return {{"kind", "vm"},
            {"generation", vm.generation},
            {"domid", vm.domid},
            {"name", name_value(vm.name)},
            {"addresses", std::move(addresses)}};
}

StateJson fields_of(const SavedDeparture& departure) {
    return {{"kind", "gone"}, {"generation", departure.generation}};
}

StateJson fields_of(const SavedChannel& channel) {
    return {{"kind", "channel"}, {"generation", channel.peer}, {"open", channel.open}};
}

StateJson fields_of(const SavedClaim& claim) {
    return {{"kind", "claim"},
            {"generation", claim.vm},
            {"protocol", to_string(claim.protocol)},
            {"port", claim.port},
            {"state", claim_states.at(claim.state)}};
}

StateJson fields_of(const SavedName& name) {
    return {{"kind", "dns"},
            {"generation", name.vm},
            {"address", name.address.to_string()},
            {"name", name.name},
            {"expires_us", name.expires.time_since_epoch().count()}};
}

SavedVm read_saved_vm(PeerId generation, const StateJson& fields) {
    SavedVm vm{generation,
               static_cast<std::uint16_t>(saved_number(fields.at("domid"), 1, UINT16_MAX)),
               saved_vm_name(fields.at("name")),
               {}};
    require_sound(!is_proxy(generation) && !vm.name.empty() && fields.at("addresses").is_array());
    for (const StateJson& one : fields.at("addresses")) vm.addresses.push_back(saved_address(one));
    return vm;
}

SavedClaim read_saved_claim(PeerId generation, const StateJson& fields) {
    const auto& protocol = fields.at("protocol").get_ref<const std::string&>();
    const auto* state = std::find(claim_states.begin(), claim_states.end(),
                                  fields.at("state").get_ref<const std::string&>());
    require_sound((protocol == "tcp" || protocol == "udp") && state != claim_states.end());
    return {generation, protocol == "udp" ? Protocol::udp : Protocol::tcp,
            static_cast<std::uint16_t>(saved_number(fields.at("port"), 0, UINT16_MAX)),
            static_cast<circuit_claim_state>(state - claim_states.begin())};
}

SavedRecord read_record(const StateJson& fields) {
    const auto& kind = fields.at("kind").get_ref<const std::string&>();
    const PeerId generation = saved_number(fields.at("generation"));
    // Counting on from a VM's must never reach the ids of proxies.
    require_sound(kind == "channel" || generation < first_remote_proxy / 2);
    if (kind == "ids") return SavedIds{generation, saved_number(fields.at("circuit"))};
    if (kind == "vm") return read_saved_vm(generation, fields);
    if (kind == "gone") return SavedDeparture{generation};
    if (kind == "channel") return SavedChannel{generation, fields.at("open").get<bool>()};
    if (kind == "claim") return read_saved_claim(generation, fields);
    require_sound(kind == "dns");
    SavedName name{generation, saved_address(fields.at("address")),
                   fields.at("name").get<std::string>(),
                   Instant(Duration(saved_number(fields.at("expires_us"))))};
    require_sound(is_plain_dns_name(name.name));
    return name;
}

StateJson take_state_line(std::string_view& text) {
    const std::size_t end = text.find('\n');
    require_sound(end <= saved_line_max);
    StateJson fields = StateJson::parse(text.substr(0, end));
    text.remove_prefix(end + 1);
    return fields;
}

}  // namespace

std::string encode_state_header(std::string_view boot) {
    return StateJson{{"format", state_format}, {"version", state_version}, {"boot", boot}}.dump() +
           '\n';
}

std::string encode_record(const SavedRecord& record) {
    return std::visit([](const auto& one) { return fields_of(one); }, record).dump() + '\n';
}

tl::expected<std::vector<SavedRecord>, std::string> decode_state(std::string_view text,
                                                                 std::string_view boot) {
    std::vector<SavedRecord> records;
    std::size_t line = 1;
    try {
        const StateJson header = take_state_line(text);
        require_sound(header.at("format").get_ref<const std::string&>() == state_format);
        if (const auto version = saved_number(header.at("version"), 1); version > state_version) {
            return tl::make_unexpected(fmt::format(
                "has version {}, and this release reads up to {}", version, state_version));
        }
        if (header.at("boot").get_ref<const std::string&>() != boot) return records;
        for (++line; text.find('\n') != std::string_view::npos; ++line) {
            records.push_back(read_record(take_state_line(text)));
        }
        return records;
    } catch (const std::exception&) {
        return tl::make_unexpected(fmt::format("is damaged at line {}", line));
    }
}

}  // namespace circuit::control
