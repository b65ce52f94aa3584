// SPDX-License-Identifier: GPL-2.0-or-later
#include "checkup.hpp"

#include <unistd.h>

#include <algorithm>
#include <set>

#include <fmt/core.h>

#include "cells.hpp"
#include "circuit/policy/load.hpp"
#include "firewall.hpp"
#include "grant_limits.hpp"
#include "tool.hpp"
#include "units.hpp"

namespace circuit::cli {
namespace {

// The module leaves an eighth of a default table to other devices, and stops growing rings an
// eighth before that.
constexpr std::uint64_t low_grants_percent = 75;

constexpr const char* check_and_reload =
    R"(Correct it, then run "circuit-admin policy check" and "circuit-admin policy reload".)";

std::string advice_for_state(std::string_view state) {
    if (state == "no-module") {
        return R"(In that guest, install circuit-guest-dkms and run "modprobe xen_circuit".)";
    }
    if (state == "incompatible") {
        return "Upgrade the older of circuit-guest-dkms in that guest and circuit-operator here.";
    }
    if (state == "unaddressed") {
        return "Give it a free address in the policy, or add a [network] pool, and reload.";
    }
    if (state == "quarantined") {
        return R"(See "journalctl -u circuit-operator". To let it back, reload its module.)";
    }
    return R"(If this lasts, check that the guest is not paused, and read its "dmesg".)";
}

void check_guest(const Value& status, const Value& vm, Findings& findings) {
    const auto name = fmt::format("VM \"{}\"", vm["name"].text());
    const auto is_this = [&](const Value& uplink) {
        return uplink["vm"].text() == vm["name"].text();
    };
    // A network VM needs only the proxy.
    if (vm["state"].text() == "no-module" &&
        std::ranges::any_of(status.items_if_any("uplinks"), is_this))
        return;
    if (const auto state = vm["state"].text(); state != "ready") {
        const auto message = vm["message"].text();
        const auto problem = state == "no-module"      ? "has not loaded xen_circuit"
                             : state == "incompatible" ? "has a module of another ABI version"
                                                       : "is " + state;
        findings.push_back(
            {state == "connecting" ? Severity::warning : Severity::fault,
             fmt::format("{} {}{}{}", name, problem, message.empty() ? "" : ": ", message),
             advice_for_state(state)});
    } else if (vm.has("abi_version") && status.has("abi_version") &&
               vm["abi_version"].number() < status["abi_version"].number()) {
        findings.push_back({Severity::warning,
                            fmt::format("{} speaks ABI version {}, and the operator {}", name,
                                        vm["abi_version"].number(), status["abi_version"].number()),
                            "Upgrade circuit-guest-dkms in that guest to get every feature."});
    }
    if (const auto limited = vm["counters"]["connects"]["limited"].number(); limited > 0) {
        findings.push_back(
            {Severity::warning,
             fmt::format("{} has lost {} to a limit", name, format_count(limited, "connection")),
             R"("circuit-admin events --kind limit" names the limit.)"});
    }
}

std::string name_of_share(const Value& share) {
    return fmt::format("the share of port {} ({})", port_ranges(share), place(share));
}

bool has_family(const Value& addresses, bool v4) {
    return std::ranges::any_of(addresses.items(), [v4](const Value& address) {
        return (address.text().find(':') == std::string::npos) == v4;
    });
}

// A share of every address is meant for the families of which its VM has an address.
bool expects_family(const Value& share, const Value& vms, const std::string& name, bool v4) {
    if (!share["addresses"].items().empty()) return has_family(share["addresses"], v4);
    return std::ranges::any_of(vms.items(), [&](const Value& vm) {
        return vm["name"].text() == name && has_family(vm["addresses"], v4);
    });
}

void check_holders(const Value& share, const Value& vms, Findings& findings) {
    std::set<std::string> seen;  // one port stands for all of a range
    for (const Value& holder : share["holders"].items()) {
        const auto vm = holder["vm"].text();
        const auto family = only_family(holder);
        if (family.empty() || holder["state"].text() != "serving" ||
            !seen.insert(family + vm).second || !expects_family(share, vms, vm, family != "IPv4")) {
            continue;
        }
        findings.push_back(
            {Severity::warning,
             fmt::format("VM \"{}\" listens on {} port {} by {} only, so {} clients of {} fail", vm,
                         holder["proto"].text(), holder["vm_port"].number(), family,
                         family == "IPv4" ? "IPv6" : "IPv4", name_of_share(share)),
             fmt::format("Have the server listen on both families, or give the share only an {} "
                         "address.",
                         family)});
    }
}

Finding describe(const Obstacle& obstacle, const Value& share) {
    const Probe& probe = obstacle.probe;
    const auto culprit = obstacle.handle ? fmt::format("the rule with handle {}", *obstacle.handle)
                                         : "the drop policy";
    return {
        obstacle.for_all_clients ? Severity::fault : Severity::warning,
        fmt::format("{} is blocked{}: {} of the host's chain \"{}\" stops {} port {} over {}",
                    name_of_share(share), obstacle.for_all_clients ? "" : " for some clients",
                    culprit, obstacle.chain, probe.proto, probe.port, probe.ipv4 ? "IPv4" : "IPv6"),
        fmt::format("Open it in the host's firewall; until that is reloaded, \"nft insert rule "
                    "{} {} dport '{{ {} }}' accept\" does.",
                    obstacle.chain, probe.proto, port_ranges(share))};
}

}  // namespace

Findings check_operator(const Value& status) {
    const auto version = status["version"].text();
    Findings findings;
    if (version != CIRCUIT_VERSION) {
        findings.push_back(
            {Severity::fault,
             fmt::format("the operator is release {}, and circuit-admin {}", version,
                         CIRCUIT_VERSION),
             R"(Install one release of both, then run "systemctl restart circuit-operator".)"});
    }
    for (const Value& error : state_errors(status)) {
        findings.push_back(
            {Severity::warning, error.text(), R"(See "journalctl -u circuit-operator".)"});
    }
    return findings;
}

Findings check_policy_state(const Value& status) {
    const Value state = status["policy"];
    const auto errors = state["errors"].items();
    const auto file = state["file"].text();
    Findings findings;
    if (!state["valid"].flag() || !errors.empty()) {
        findings.push_back(
            {Severity::fault,
             fmt::format("{}: {}",
                         state["valid"].flag() ? "the last reload failed, so an older policy holds"
                                               : "no policy is in force, so nothing is allowed",
                         errors.empty() ? file : diagnostic(errors.front())),
             check_and_reload});
    } else if (access(file.c_str(), R_OK) == 0) {
        if (const auto saved = policy::load(file); !saved.policy) {
            findings.push_back({Severity::fault,
                                "the saved policy would allow nothing after a restart: " +
                                    saved.policy.error().front().to_string(),
                                check_and_reload});
        }
    }
    for (const Value& warning : state.items_if_any("warnings")) {
        findings.push_back({Severity::warning, diagnostic(warning), check_and_reload});
    }
    return findings;
}

Findings check_proxy(const Value& status) {
    Findings findings;
    if (is_missed(status["proxy"])) {
        findings.push_back({Severity::fault,
                            "the proxy is not connected, so no VM reaches the outside",
                            R"(Run "systemctl start circuit-proxy".)"});
    }
    for (const Value& error : status["proxy"].items_if_any("errors")) {
        findings.push_back(
            {Severity::fault, error.text(), R"(See "journalctl -u circuit-proxy".)"});
    }
    for (const Value& uplink : status.items_if_any("uplinks")) {
        const auto name = fmt::format("network VM \"{}\"", uplink["vm"].text());
        if (is_missed(uplink)) {
            const bool running = uplink["running"].flag();
            findings.push_back(
                {Severity::fault,
                 fmt::format("{} {}, so the VMs behind it have no network", name,
                             running ? "has no proxy connected" : "is not running"),
                 running
                     ? R"(There, install circuit-proxy and run "systemctl start circuit-proxy".)"
                     : "Start it, or correct the uplink in the policy."});
        }
        for (const Value& error : uplink["errors"].items()) {
            findings.push_back({Severity::fault, fmt::format("{}: {}", name, error.text()),
                                R"(There, see "journalctl -u circuit-proxy".)"});
        }
    }
    return findings;
}

Findings check_guests(const Value& status, const Value& vms) {
    Findings findings;
    for (const Value& vm : vms.items()) check_guest(status, vm, findings);
    return findings;
}

Findings check_shares(const Value& shares) {
    Findings findings;
    for (const Value& share : shares.items()) {
        if (const auto error = share["error"].text(); !error.empty()) {
            findings.push_back({Severity::fault,
                                fmt::format("{} does not work: {}", name_of_share(share), error),
                                R"(Remove the cause, then run "circuit-admin policy reload".)"});
        } else if (share["holders"].items().empty() && share["mode"].text() != "dynamic" &&
                   !share["start_on_demand"].flag()) {
            findings.push_back({Severity::warning, "no VM listens on " + name_of_share(share),
                                fmt::format("Start the server in {}, on an address other than "
                                            "loopback.",
                                            joined(share["vms"]))});
        }
    }
    return findings;
}

Findings check_families(const Value& shares, const Value& vms) {
    Findings findings;
    for (const Value& share : shares.items()) check_holders(share, vms, findings);
    return findings;
}

Findings check_grants(const Value& vms, const Value& circuits, std::chrono::seconds timeout) {
    const auto pages = pages_by_owner(circuits);
    if (pages.empty()) return {};
    const auto limits = read_grant_limits(timeout);
    if (!limits) return {{Severity::skipped, limits.error(), "This check needs root and xl."}};

    Findings findings;
    for (const Value& vm : vms.items()) {
        const auto used = pages.find(vm["name"].text());
        const auto limit = limits->find(vm["domid"].number());
        if (used == pages.end() || limit == limits->end()) continue;
        if (used->second < limit->second * low_grants_percent / 100) continue;
        findings.push_back({Severity::fault,
                            fmt::format("VM \"{}\" is low on grants: its circuits use {} of {}",
                                        used->first, used->second, limit->second),
                            "Raise max_grant_frames in its xl configuration, and restart it."});
    }
    return findings;
}

Findings check_firewall(const Value& shares, std::chrono::seconds timeout) {
    if (shares.items().empty()) return {};
    const auto ruleset = run_tool({"nft", "-j", "list", "ruleset"}, timeout);
    if (!ruleset) return {{Severity::skipped, ruleset.error(), "This check needs root and nft."}};

    Findings findings;
    try {
        const Firewall firewall(Value::parse(*ruleset));
        for (const Value& share : shares.items()) {
            if (const auto obstacle = firewall.obstacle_to(share)) {
                findings.push_back(describe(*obstacle, share));
            }
        }
    } catch (const std::exception& error) {
        findings.push_back({Severity::skipped,
                            fmt::format("cannot understand nft: {}", error.what()),
                            R"(Read "nft list ruleset" yourself.)"});
    }
    return findings;
}

}  // namespace circuit::cli
