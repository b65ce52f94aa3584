// SPDX-License-Identifier: GPL-2.0-or-later
#include "circuit/policy/explain.hpp"

#include <algorithm>

#include <fmt/core.h>

#include "circuit/policy/text.hpp"
#include "dns_name.hpp"
#include "words.hpp"

namespace circuit::policy {
namespace {

using Outcome = Step::Outcome;

constexpr std::size_t most_steps = 200;
constexpr std::size_t longest_text = 200;
// Stands in for an address that is not known. Its block is retired, so no rule is likely to name
// it.
constexpr Address unknown_address = Address::from_v4({192, 88, 99, 1});

// One end of the question. Of `vm`, `name` and `is_host`, at most one is set.
struct Party {
    std::string vm;
    std::string name;
    bool is_host = false;
    std::vector<Address> addresses;  // those that it could use
    Address address = unknown_address;

    [[nodiscard]] bool has_family(bool v4) const {
        return std::any_of(addresses.begin(), addresses.end(),
                           [v4](const Address& own) { return own.is_v4() == v4; });
    }
    void choose(bool v4) {
        if (!addresses.empty()) address = addresses.front();
        for (auto own = addresses.rbegin(); own != addresses.rend(); ++own) {
            if (own->is_v4() == v4) address = *own;
        }
    }
};

template <typename Value>
bool contains(const std::vector<Value>& values, const Value& value) {
    return std::find(values.begin(), values.end(), value) != values.end();
}

std::string result_of(Outcome outcome, const RuleInfo& rule) {
    switch (outcome) {
        case Outcome::expired:
            return "expired";
        case Outcome::other_protocol:
            return "other protocol";
        case Outcome::other_port:
            return "other port";
        case Outcome::other_source:
            return "other source";
        case Outcome::other_destination:
            return "other destination";
        case Outcome::destination_closed:
            return "does not name this destination";
        case Outcome::over_limit:
            return "over its limit";
        case Outcome::matched:
            break;
    }
    return rule.action;
}

std::string_view advice_on(std::string_view label) {
    if (label == "builtin:host") {
        return R"(The host is closed unless a rule accepts it with to = "host" or that very address.)";
    }
    if (label == "builtin:link-local") {
        return R"(A link-local address is closed unless a rule that accepts names it in "to".)";
    }
    if (label == "builtin:loopback") {
        return "The VM would take a loopback client for one of its own programs, so the call is "
               "reset. Call another address of the host, or give a share in dom0 a loopback "
               "address.";
    }
    if (label == "builtin:multicast") return "Multicast and broadcast are always rejected.";
    if (label == "builtin:vm-range") return "The address is kept for VMs, and no VM has it.";
    if (label == "builtin:uplink")
        return "It is a network VM with no uplink beyond it, so its own sockets use its own "
               "network.";
    if (label == "builtin:no-chain") return "The hook has no chain, so its default holds.";
    if (label == "builtin:no-policy") return "No valid policy is loaded, so nothing is allowed.";
    return {};
}

class Explainer {
  public:
    Explainer(const Policy& policy, const Question& question, const World& world)
        : policy_(policy), question_(question), world_(world), environment_(world.environment) {}

    tl::expected<Explanation, std::string> run() && {
        const auto from = resolve(question_.from);
        if (!from) return tl::make_unexpected(from.error());
        if (!from->vm.empty() && world_.environment_of) {
            environment_ = world_.environment_of(from->vm);
        }
        const auto to =
            resolve(question_.hook == Hook::bind && question_.to.empty() ? "host" : question_.to);
        if (!to) return tl::make_unexpected(to.error());
        for (const Share& share : policy_.shares()) {
            auto& own = environment_.host_addresses;
            own.insert(own.end(), share.addresses.begin(), share.addresses.end());
        }
        from_ = *from;
        to_ = *to;
        if (const auto fault = settle_hook(); !fault.empty()) return tl::make_unexpected(fault);

        const bool by_share = result_.hook == Hook::input || result_.hook == Hook::bind;
        const Share* share = by_share ? find_share() : nullptr;
        if (share != nullptr) {
            if (const auto fault = follow(*share); !fault.empty())
                return tl::make_unexpected(fault);
        }
        const bool v4 =
            (from_.has_family(true) && (to_.addresses.empty() || to_.has_family(true))) ||
            from_.addresses.empty();
        from_.choose(v4);
        to_.choose(v4);
        if (by_share && share == nullptr) {
            result_.decision = {Verdict::reject, "builtin:no-share"};
            note(
                "No [[share]] has this port and protocol for it. The port to ask about is the "
                "host's.");
        } else if (objection_) {
            result_.decision = {Verdict::reject, objection_->rule};
            note(advice_on(objection_->rule));
        } else {
            decide();
            if (result_.decision.verdict == Verdict::accept) result_.obstacle = obstacle(share);
        }
        result_.from = describe(from_);
        result_.to = describe(to_);
        result_.protocol = question_.protocol;
        result_.port = question_.port;
        return std::move(result_);
    }

  private:
    void note(std::string_view text) {
        if (!text.empty()) result_.notes.push_back(printable(text));
    }

    [[nodiscard]] bool is_known(const std::string& vm) const {
        return world_.running_vms.contains(vm) || contains(declared_, vm);
    }

    [[nodiscard]] bool is_down(const std::string& vm) const {
        return world_.is_live && !world_.running_vms.contains(vm);
    }

    [[nodiscard]] bool is_for_vms(const Address& address) const {
        return policy_.is_vm_address(address) && !contains(environment_.host_addresses, address);
    }

    [[nodiscard]] std::vector<Address> addresses_of(const std::string& vm) const {
        const auto running = world_.running_vms.find(vm);
        if (running != world_.running_vms.end()) return running->second;
        return policy_.assign_addresses(vm, {}).value_or(std::vector<Address>());
    }

    tl::expected<Party, std::string> resolve(std::string_view untrusted_text) {
        auto text = trim(untrusted_text);
        const auto folded = fold(text);
        const auto colon = text.find(':');
        const auto kind = colon == std::string_view::npos ? "" : fold(text.substr(0, colon));
        if (kind == "vm") text = trim(text.substr(colon + 1));
        if (text.empty() || kind == "tag" || text.starts_with('@')) {
            return tl::make_unexpected(
                fmt::format(R"({} is not one machine; name a VM, an address, a DNS name or "host")",
                            quote(untrusted_text)));
        }
        if (kind == "vm") return vm_party(std::string(text));

        Party party;
        if (folded == "host") {
            party.is_host = true;
            party.addresses = environment_.host_addresses;
            if (party.addresses.empty()) party.addresses = {Address::from_v4({127, 0, 0, 1})};
            return party;
        }
        if (const auto address = Address::parse(text)) return address_party(*address);
        if (is_known(std::string(text))) return vm_party(std::string(text));
        if (looks_like_address(text)) {
            return tl::make_unexpected(fmt::format("{} is not an IP address", quote(text)));
        }
        if (text.find('.') == std::string_view::npos) return vm_party(std::string(text));
        const auto name = parse_dns_name(text);
        if (!name) return tl::make_unexpected(name.error());
        party.name = *name;
        return party;
    }

    Party vm_party(const std::string& vm) {
        if (!is_known(vm) && policy_.settings_for(vm).tags.empty()) {
            Words known(declared_.begin(), declared_.end());
            for (const auto& running : world_.running_vms) known.emplace_back(running.first);
            if (const auto close = nearest(vm, known)) {
                note(fmt::format("VM {} has no [vm] table; did you mean {}?", quote(vm),
                                 quote(*close)));
            }
        }
        if (is_down(vm) && !is_known(vm)) {
            note(
                fmt::format("VM {} is down and has no [vm] table, so no address is known as its "
                            "own. Until it starts, only a rule that names no VM or tag can match.",
                            quote(vm)));
        } else if (is_down(vm)) {
            note(fmt::format("VM {} is not running.", quote(vm)));
        }
        Party party;
        party.vm = vm;
        party.addresses = addresses_of(vm);
        return party;
    }

    [[nodiscard]] Party address_party(const Address& address) const {
        Party party;
        party.addresses = {address};
        if (is_for_vms(address)) party.vm = policy_.vms_by_address()[address];
        for (const auto& [vm, addresses] : world_.running_vms) {
            if (contains(addresses, address)) party.vm = vm;
        }
        return party;
    }

    // Returns what is wrong with the question, if anything.
    std::string settle_hook() {
        if (from_.is_host || !from_.name.empty()) {
            return fmt::format(R"(the source {} must be a VM or an outside address; a VM can be )"
                               R"(written as "vm:NAME")",
                               quote(question_.from));
        }
        const bool is_vacant = !to_.is_host && !to_.addresses.empty() &&
                               is_for_vms(to_.addresses.front()) &&
                               question_.hook.value_or(Hook::forward) == Hook::forward;
        Hook hook = to_.vm.empty() && !is_vacant ? Hook::output : Hook::forward;
        if (from_.vm.empty()) hook = Hook::input;
        if (hook == Hook::output && question_.hook == Hook::bind) hook = Hook::bind;
        result_.hook = hook;
        if (question_.hook.value_or(hook) == hook) return {};
        return fmt::format("from {} to {} is a matter for the {} hook", quote(question_.from),
                           quote(question_.to), to_string(hook));
    }

    [[nodiscard]] const Share* find_share() const {
        const std::string& vm = result_.hook == Hook::bind ? from_.vm : to_.vm;
        const bool by_address = to_.vm.empty() && !to_.is_host && !to_.addresses.empty();
        for (const Share& share : policy_.shares()) {
            if (!share.covers(question_.protocol, question_.port)) continue;
            if (!vm.empty() && !policy_.share_admits(share, vm)) continue;
            if (!by_address || share.addresses.empty() ||
                contains(share.addresses, to_.addresses.front())) {
                return &share;
            }
        }
        return nullptr;
    }

    // Unless the question names one of the share's addresses, a loopback one is the best for it.
    [[nodiscard]] static Address shared_address(const Share& share, const Party& called) {
        if (share.addresses.empty()) return {};
        if (called.vm.empty() && !called.is_host && !called.addresses.empty()) {
            return called.addresses.front();
        }
        const auto loopback = std::ranges::find_if(share.addresses, &Address::is_loopback);
        return loopback == share.addresses.end() ? share.addresses.front() : *loopback;
    }

    // Makes the destination what the share makes of it. Returns what stands in the way.
    std::string follow(const Share& share) {
        const Party called = to_;
        if (result_.hook == Hook::bind) {
            to_.addresses = share.addresses.empty() ? std::vector{Address()} : share.addresses;
        } else if (to_.vm.empty()) {
            auto vms = share.vm_names;
            for (const auto& running : world_.running_vms) {
                if (policy_.share_admits(share, running.first)) vms.push_back(running.first);
            }
            if (vms.empty()) {
                return fmt::format(
                    "the share at {} leads to no VM that is known; name one as the "
                    "destination",
                    share.location.to_string());
            }
            to_ = vm_party(vms.front());
        }
        if (result_.hook == Hook::input) {
            const Address& client = from_.addresses.front();
            const bool by_dom0 = policy_.settings_for(to_.vm).uplink == local_uplink;
            objection_ =
                objection_to({client, is_for_vms(client), by_dom0}, shared_address(share, called));
        }
        note(fmt::format("The {} share at {} leads to port {} of the VM.", to_string(share.mode),
                         share.location.to_string(), share.guest_port(question_.port)));
        return {};
    }

    void decide() {
        if (!to_.name.empty()) {
            names_ = {to_.name};
            note("This holds once the VM has looked the name up, if no rule names its address.");
        } else if (result_.hook == Hook::output && world_.names_told) {
            names_ = world_.names_told(from_.vm, to_.address);
        }
        const Flow flow{result_.hook,
                        question_.protocol,
                        {from_.vm, from_.address},
                        {to_.vm, to_.address},
                        question_.port};
        const Trace trace = policy_.trace(flow, environment_, {world_.now, names_});
        const Decision& decision = result_.decision = trace.decision;
        if (decision.index)
            result_.location = policy_.rules()[*decision.index].location.to_string();
        list_steps(trace);
        if (!decision.index) note(advice_on(decision.rule));
        if (result_.hook == Hook::output && names_.empty() && policy_.uses_names() &&
            !to_.is_host && decision.verdict != Verdict::accept && !trace.steps.empty()) {
            note("A DNS name in a rule matches only an address that the VM was told for it.");
        }
    }

    // What the VMs and their addresses put in the way of a flow that the policy accepts.
    [[nodiscard]] std::string obstacle(const Share* share) const {
        if (result_.hook == Hook::input) {
            if (is_down(to_.vm) && !share->start_on_demand && share->mode == ShareMode::fixed) {
                return fmt::format("VM {} is down", quote(to_.vm));
            }
            const bool v4 = from_.address.is_v4();
            if (to_.addresses.empty() || to_.has_family(v4)) return {};
            return fmt::format("VM {} has no IPv{} address", quote(to_.vm), v4 ? 4 : 6);
        }
        if (result_.hook != Hook::forward || !world_.is_live) return {};
        if (!to_.vm.empty() && is_down(to_.vm)) {
            return fmt::format("VM {} is down", quote(to_.vm));
        }
        const bool is_held = !to_.vm.empty() && contains(addresses_of(to_.vm), to_.address);
        return is_held ? "" : "no running VM has the address";
    }

    void list_steps(const Trace& trace) {
        std::size_t room_for_misses =
            most_steps - std::min(most_steps, trace.decision.matched.size());
        for (const Step& step : trace.steps) {
            const bool matched = step.outcome == Outcome::matched;
            if (result_.steps.size() == most_steps || (!matched && room_for_misses == 0)) {
                ++result_.omitted_steps;
                continue;
            }
            if (!matched) --room_for_misses;
            const RuleInfo& rule = policy_.rules()[step.rule];
            const auto cut = rule.text.size() > longest_text
                                 ? rule.text.find_last_of(", ", longest_text)
                                 : std::string::npos;
            result_.steps.push_back(
                {rule.label, rule.location.to_string(),
                 rule.text.substr(0, cut) + (cut == std::string::npos ? "" : "..."), step.depth,
                 matched, result_of(step.outcome, rule)});
            if (matched && rule.limit) {
                note(fmt::format("Beyond {}, rule {} does not match.", rule.limit->to_string(),
                                 quote(rule.label)));
            }
        }
    }

    [[nodiscard]] std::string describe(const Party& party) const {
        if (party.is_host) return "host";
        if (!party.name.empty()) return party.name;
        std::vector<std::string> details;
        if (party.vm.empty()) {
            if (&party == &to_) details = names_;
        } else {
            if (!party.addresses.empty()) details.push_back(party.address.to_string());
            for (const auto& tag : policy_.settings_for(party.vm).tags)
                details.push_back("tag:" + tag);
        }
        std::string text = party.vm.empty() ? party.address.to_string() : "vm:" + party.vm;
        for (std::size_t i = 0; i < details.size(); ++i) {
            text += i == 0 ? " (" : ", ";
            text += details[i];
        }
        return printable(details.empty() ? text : text + ")");
    }

    const Policy& policy_;
    const Question& question_;
    const World& world_;
    Environment environment_;
    std::vector<std::string> declared_ = policy_.vm_names();
    Party from_;
    Party to_;
    std::vector<std::string> names_;
    std::optional<Objection> objection_;
    Explanation result_;
};

}  // namespace

tl::expected<Explanation, std::string> explain(const Policy& policy, const Question& question,
                                               const World& world) {
    return Explainer(policy, question, world).run();
}

}  // namespace circuit::policy
