// SPDX-License-Identifier: GPL-2.0-or-later
#include "operator/ports/port_claims.hpp"

#include <netinet/in.h>

#include <algorithm>

#include <fmt/core.h>

#include "circuit/policy/text.hpp"
#include "operator/model/limits.hpp"

namespace circuit::control {
namespace {

using policy::Verdict;

using policy::ShareMode;
using PortList = std::vector<circuit_shared_ports>;

PortList merged(PortList ranges) {
    std::sort(ranges.begin(), ranges.end(), [](const auto& a, const auto& b) {
        return std::tie(a.protocol, a.flags, a.first) < std::tie(b.protocol, b.flags, b.first);
    });
    PortList list;
    for (const auto& range : ranges) {
        if (!list.empty() && list.back().protocol == range.protocol &&
            list.back().flags == range.flags && range.first <= list.back().last + 1) {
            list.back().last = std::max(list.back().last, range.last);
        } else {
            list.push_back(range);
        }
    }
    return list;
}

bool is_listed(const PortList& list, Protocol protocol, std::uint16_t port) {
    return std::any_of(list.begin(), list.end(), [&](const circuit_shared_ports& range) {
        return range.protocol == number_of(protocol) && port >= range.first && port <= range.last;
    });
}

// What a bind returns for the proxy's error. An address or an interface that the host lacks for now
// fails none.
int bind_error(int error) {
    if (error == 0 || error == EADDRNOTAVAIL || error == EAFNOSUPPORT || error == ENETUNREACH)
        return 0;
    return error == EADDRINUSE || error == EACCES ? error : ENOBUFS;
}

}  // namespace

void PortClaims::add_guest(PeerId vm) {
    Guest& guest = guests_[vm];
    list_shares(vm, guest, true);
    if (!guest.claims.empty()) repeating_[vm] = limits::claim_repeat_ticks;
}

void PortClaims::remove_guest(PeerId vm) {
    const auto guest = guests_.find(vm);
    if (guest == guests_.end()) return;
    auto& claims = guest->second.claims;
    while (!claims.empty()) {
        claims.begin()->second.cookies.clear();
        withdraw(vm, claims.begin()->first, 0);
    }
    guests_.erase(guest);
    repeating_.erase(vm);
}

void PortClaims::policy_changed() {
    table_.reserve_ports();
    for (auto& [vm, guest] : guests_) {
        list_shares(vm, guest, false);
        leave_refused(vm, guest);
    }
    // Before any is opened, since a port may be moving from one address to all of them.
    table_.close_unused();
    for (const auto& [vm, guest] : guests_) {
        for (const auto& [port, claim] : guest.claims) {
            static_cast<void>(join_all(Check::again, vm, port));
        }
    }
    table_.follow_all();
    answer_all();
}

Result<> PortClaims::on_claim(PeerId vm, const circuit_msg_claim& untrusted_claim) {
    const auto found = guests_.find(vm);
    if (found == guests_.end()) return violation("CLAIM came without its feature");
    if ((untrusted_claim.protocol != IPPROTO_TCP && untrusted_claim.protocol != IPPROTO_UDP) ||
        untrusted_claim.state > CIRCUIT_CLAIM_SERVING) {
        return violation("CLAIM names an unknown protocol or state");
    }
    Guest& guest = found->second;
    const GuestPort port{protocol_of(untrusted_claim.protocol), untrusted_claim.port};
    const std::uint64_t cookie = untrusted_claim.cookie;
    if (!is_listed(guest.listed, port.first, port.second)) return {};

    const bool is_new = !guest.claims.contains(port);
    if (untrusted_claim.state == CIRCUIT_CLAIM_FREE) {
        if (!is_new) withdraw(vm, port, 0);
        answer(vm, port, cookie, 0);
        return {};
    }
    if (is_new && guest.claims.size() >= limits::claims_per_vm) {
        events_.add({vm}, {EventKind::limit, directory_.vms().at(vm).name, std::nullopt, "",
                           "reached the limit on claims of shared ports"});
        answer(vm, port, cookie, ENOBUFS);
        return {};
    }

    Claim& claim = guest.claims[port];
    if (is_new) claim.sequence = ++last_claim_;
    if (is_new || claim.state() != untrusted_claim.state) {
        claim.serving = untrusted_claim.state == CIRCUIT_CLAIM_SERVING;
        platform_.remember(SavedClaim{vm, port.first, port.second, claim.state()});
    }
    claim.families = untrusted_claim.families & (CIRCUIT_CLAIM_IPV4 | CIRCUIT_CLAIM_IPV6);
    claim.inherited = false;
    tell_ports(vm, claim);
    const bool binds = is_new || cookie != 0;
    const int error = binds ? join_all(Check::first, vm, port) : 0;
    if (cookie != 0 && claim.cookies.size() >= limits::binds_per_claim) {
        answer(vm, port, cookie, ENOBUFS);
    } else if (cookie != 0) {
        claim.cookies.push_back(cookie);
    }
    if (cookie != 0 && error != 0) {
        withdraw(vm, port, error);
        return {};
    }
    for (const HostPort& place : claim.ports) table_.follow(table_.at(place), binds);
    answer_if_settled(vm, port);
    return {};
}

// In the order in which they were made, which decides who has a dynamic port.
void PortClaims::save(std::vector<SavedRecord>& records) const {
    std::map<std::uint64_t, SavedClaim> in_order;
    for (const auto& [vm, guest] : guests_) {
        for (const auto& [port, claim] : guest.claims) {
            in_order[claim.sequence] = {vm, port.first, port.second, claim.state()};
        }
    }
    for (const auto& [sequence, claim] : in_order) records.emplace_back(claim);
}

void PortClaims::expect_guest(PeerId vm) { list_shares(vm, guests_[vm], false); }

void PortClaims::restore(const SavedClaim& saved) {
    const auto guest = guests_.find(saved.vm);
    const GuestPort port{saved.protocol, saved.port};
    if (guest == guests_.end()) return;
    auto& claims = guest->second.claims;
    if (saved.state == CIRCUIT_CLAIM_FREE) {
        if (claims.contains(port)) withdraw(saved.vm, port, 0);
        return;
    }
    if (targets(guest->second, port).empty()) return;
    Claim& claim = claims[port];
    if (claim.sequence == 0) claim.sequence = ++last_claim_;
    claim.serving = saved.state == CIRCUIT_CLAIM_SERVING;
    claim.inherited = true;
    tell_ports(saved.vm, claim);
    static_cast<void>(join_all(Check::again, saved.vm, port));
    for (const HostPort& place : claim.ports) table_.follow(table_.at(place));
}

// A guest repeats its claims when it gets SHARES. What it leaves out, it gave up meanwhile.
void PortClaims::tick() {
    for (auto next = repeating_.begin(); next != repeating_.end();) {
        if (--next->second > 0) {
            ++next;
            continue;
        }
        const PeerId vm = next->first;
        next = repeating_.erase(next);
        auto& claims = guests_.at(vm).claims;
        for (auto claim = claims.begin(); claim != claims.end();) {
            const auto& [port, one] = *claim++;
            if (one.inherited) withdraw(vm, port, 0);
        }
    }
}

void PortClaims::list_shares(PeerId vm, Guest& guest, bool even_if_unchanged) {
    const policy::Policy& policy = directory_.policy();
    const std::string& name = directory_.vms().at(vm).name;
    PortList list;
    guest.shares.clear();
    for (std::size_t index = 0; index < policy.shares().size(); ++index) {
        const policy::Share& share = policy.shares()[index];
        if (!policy.share_admits(share, name)) continue;
        guest.shares.push_back(index);
        const std::uint8_t flags = share.mode == ShareMode::dynamic ? CIRCUIT_SHARE_CONTESTED : 0;
        for (const Protocol protocol : share.protocols) {
            for (const auto& range : share.guest_ports()) {
                list.push_back({range.first, range.last, number_of(protocol), flags, 0});
            }
        }
    }
    list = merged(std::move(list));
    if (list.size() > CIRCUIT_SHARES_MAX) {
        Event event{EventKind::limit, name};
        event.message = fmt::format("gets only {} of its {} ranges of shared ports",
                                    CIRCUIT_SHARES_MAX, list.size());
        event.to_journal = true;
        events_.add({vm}, std::move(event));
        list.resize(CIRCUIT_SHARES_MAX);
    }

    const auto message = counted_message(CIRCUIT_MSG_SHARES, list);
    if (even_if_unchanged || message != counted_message(CIRCUIT_MSG_SHARES, guest.listed)) {
        platform_.send(vm, message);
    }
    guest.listed = std::move(list);
}

// Several shares may lead to one port of a guest.
std::vector<PortTarget> PortClaims::targets(const Guest& guest, GuestPort port) const {
    std::vector<PortTarget> all;
    for (const std::size_t index : guest.shares) {
        const policy::Share& share = directory_.policy().shares()[index];
        const auto host_port = share.host_port(port.second);
        if (!host_port || !share.has(port.first)) continue;
        for (const HostPort& place : host_ports(share, port.first, *host_port)) {
            all.push_back({place, index});
        }
    }
    return all;
}

// Returns what a bind that waits should fail with. The caller follows the ports.
int PortClaims::join_all(Check check, PeerId vm, GuestPort port) {
    int first_error = 0;
    for (const PortTarget& target : targets(guests_.at(vm), port)) {
        const int error = join(check, vm, port, target);
        const bool contested =
            directory_.policy().shares()[target.share].mode == ShareMode::dynamic;
        if (contested && first_error == 0) first_error = error;
    }
    return first_error;
}

int PortClaims::join(Check check, PeerId vm, GuestPort port, const PortTarget& target) {
    const auto report = [&](EventKind kind, std::string message) {
        if (check == Check::again) return;
        events_.add({vm}, flow_event(kind, parties(vm, port, target.place), std::move(message)));
    };
    Claim& claim = guests_.at(vm).claims.at(port);
    auto& joined = claim.ports;
    if (std::find(joined.begin(), joined.end(), target.place) == joined.end()) {
        const auto decision = checker_.binding(check, vm, port.first, target.place.endpoint);
        if (check == Check::first && is_noteworthy(decision)) {
            Event event = verdict_event(decision, parties(vm, port, target.place));
            event.message = "bind of a shared port";
            events_.add({vm}, std::move(event));
        }
        if (decision.verdict != Verdict::accept) return EACCES;

        const bool is_new = !table_.ports().contains(target.place);
        if (is_new && !table_.may_add_port(vm)) {
            report(EventKind::limit, "reached the limit on shared ports");
            return ENOBUFS;
        }
        SharedPort& shared = table_.add_port(target);
        if (is_new) table_.charge(shared, vm);
        shared.claimants.push_back(vm);
        shared.listeners[vm] = {claim.serving, claim.families};
        joined.push_back(target.place);
    }

    const auto vms = table_.holders(table_.at(target.place));
    if (std::find(vms.begin(), vms.end(), vm) != vms.end()) return 0;
    report(EventKind::refuse, fmt::format("VM {} has the shared port",
                                          policy::quote(directory_.vms().at(vms.front()).name)));
    return EADDRINUSE;
}

// What the new policy leaves a guest keeps its place in line. The caller follows the ports.
void PortClaims::leave_refused(PeerId vm, Guest& guest) {
    for (auto next = guest.claims.begin(); next != guest.claims.end();) {
        const GuestPort port = next->first;
        const bool listed = is_listed(guest.listed, port.first, port.second);
        const auto allowed = listed ? targets(guest, port) : std::vector<PortTarget>();
        std::erase_if(next->second.ports, [&](const HostPort& place) {
            SharedPort& shared = table_.at(place);
            const auto target =
                std::find_if(allowed.begin(), allowed.end(),
                             [&](const PortTarget& one) { return one.place == place; });
            const bool stays =
                target != allowed.end() &&
                checker_.binding(Check::again, vm, port.first, place.endpoint).verdict ==
                    Verdict::accept;
            if (stays) {
                shared.share = target->share;
            } else {
                shared.remove_claimant(vm);
            }
            return !stays;
        });
        // A bind that waits for a port that has left the list goes on when it sees that list.
        if (!listed)
            platform_.remember(SavedClaim{vm, port.first, port.second, CIRCUIT_CLAIM_FREE});
        next = listed ? std::next(next) : guest.claims.erase(next);
    }
}

void PortClaims::withdraw(PeerId vm, GuestPort port, int error) {
    const Claim claim = std::move(guests_.at(vm).claims.extract(port).mapped());
    platform_.remember(SavedClaim{vm, port.first, port.second, CIRCUIT_CLAIM_FREE});
    for (const std::uint64_t cookie : claim.cookies) answer(vm, port, cookie, error);
    for (const HostPort& place : claim.ports) {
        SharedPort& shared = table_.at(place);
        shared.remove_claimant(vm);
        table_.follow(shared);
    }
}

// Only the proxy's bind can tell whether the host has the port. With no proxy, no bind waits.
void PortClaims::answer_if_settled(PeerId vm, GuestPort port) {
    Claim& claim = guests_.at(vm).claims.at(port);
    if (claim.cookies.empty()) return;
    for (const HostPort& place : claim.ports) {
        const SharedPort& shared = table_.at(place);
        if (!table_.has_proxy() || shared.open ||
            table_.share_of(shared).mode != ShareMode::dynamic)
            continue;
        if (shared.asking) return;
        if (const int error = bind_error(shared.error); error != 0) {
            return withdraw(vm, port, error);
        }
    }
    for (const std::uint64_t cookie : std::exchange(claim.cookies, {})) answer(vm, port, cookie, 0);
}

void PortClaims::answer(PeerId vm, GuestPort port, std::uint64_t cookie, int error) {
    if (cookie == 0) return;
    auto claimed = make_message<circuit_msg_claim>(CIRCUIT_MSG_CLAIMED);
    claimed.cookie = cookie;
    claimed.protocol = number_of(port.first);
    claimed.port = port.second;
    claimed.error = error;
    platform_.send(vm, bytes_of(claimed));
}

Parties PortClaims::parties(PeerId vm, GuestPort port, const HostPort& place) const {
    const Vm& binder = directory_.vms().at(vm);
    const auto own = address_toward(binder.addresses, place.endpoint.address, true);
    return {port.first,
            {binder.name, Endpoint{own.value_or(Address()), port.second}},
            {{}, place.endpoint}};
}

void PortClaims::tell_ports(PeerId vm, const Claim& claim) {
    for (const HostPort& place : claim.ports)
        table_.at(place).listeners.at(vm) = {claim.serving, claim.families};
}

void PortClaims::proxy_connected() {
    table_.proxy_connected();
    answer_all();
}

void PortClaims::proxy_lost() {
    table_.proxy_lost();
    answer_all();
}

void PortClaims::on_result(const circuit_msg_status& untrusted_result) {
    const auto outcome = table_.on_result(untrusted_result);
    if (!outcome) return;
    for (const PeerId vm : outcome->claimants) answer_if_settled(vm, outcome->port);
}

void PortClaims::answer_all() {
    for (auto& [vm, guest] : guests_) {
        for (auto next = guest.claims.begin(); next != guest.claims.end();) {
            answer_if_settled(vm, (next++)->first);
        }
    }
}

}  // namespace circuit::control
