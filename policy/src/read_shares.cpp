// SPDX-License-Identifier: GPL-2.0-or-later
#include "read_shares.hpp"

#include <algorithm>

#include <fmt/core.h>

#include "circuit/policy/text.hpp"
#include "limits.hpp"
#include "pattern.hpp"
#include "read_ports.hpp"

namespace circuit::policy {
namespace {

const Vocabulary share_keys{
    "key", {"address", "ports", "proto", "mode", "vms", "to_port", "start_on_demand"}};
const Vocabulary modes{"mode", {"fixed", "dynamic", "balanced"}};  // in the order of ShareMode

template <typename Value>
bool have_common(const std::vector<Value>& a, const std::vector<Value>& b) {
    return std::find_first_of(a.begin(), a.end(), b.begin(), b.end()) != a.end();
}

// A port that both have, on the same address and protocol.
std::optional<std::uint16_t> overlap(const Share& a, const Share& b) {
    for (const PortRange& x : a.ports) {
        for (const PortRange& y : b.ports) {
            if (x.first > y.last || y.first > x.last) continue;
            const bool same_address =
                a.addresses.empty() || b.addresses.empty() || have_common(a.addresses, b.addresses);
            if (!same_address || !have_common(a.protocols, b.protocols)) return std::nullopt;
            return std::max(x.first, y.first);
        }
    }
    return std::nullopt;
}

class ShareReader {
  public:
    ShareReader(Reader& reader, SelectorReader& selectors, Model& model)
        : reader_(reader), report_(reader.report()), selectors_(selectors), model_(model) {}

    void read(const Node& node) {
        if (too_large_) return;
        const auto errors_before = report_.error_count();
        const auto fields = reader_.fields(node, share_keys);
        Share share;
        if (const Node* mode = fields.find("mode")) {
            share.mode = static_cast<ShareMode>(reader_.keyword(*mode, modes).value_or(0));
        }
        if (const Node* address = fields.find("address")) read_addresses(*address, share);
        const Node* ports = fields.find("ports");
        share.ports = ports != nullptr ? read_ports(*ports, reader_) : std::vector{all_ports};
        share.every_port = share.ports == std::vector{all_ports};
        read_share_protocols(fields.find("proto"), share);
        if (const Node* vms = fields.find("vms")) read_vms(*vms, share);
        if (const Node* start = fields.find("start_on_demand")) {
            share.start_on_demand = reader_.boolean(*start).value_or(false);
        }
        if (const Node* to_port = fields.find("to_port")) read_to_port(*to_port, share);
        // What follows would only repeat a mistake in other words.
        if (report_.error_count() != errors_before || report_.errors_full()) return;

        const Node* place = ports != nullptr ? ports : fields.find("address");
        const Position position = place != nullptr ? place->position : node.position;
        share.location = report_.locate(position);
        check_whole(node, fields, share);
        if (share.every_port && share.addresses.empty()) {
            report_.error(position, R"(a share of every port needs an "address", or it would take )"
                                    R"(the host's own services; name "ports" or an "address")");
        } else if (fits(share, position)) {
            check_overlaps(share, position);
            model_.shares.push_back(std::move(share));
            positions_.push_back(position);
        }
    }

  private:
    void read_addresses(const Node& node, Share& share) {
        for (const Node& item : reader_.at_most(limits::share_addresses, node, MayBeEmpty::no)) {
            const auto address = reader_.address(item);
            if (!address) continue;
            std::string_view fault;
            if (address->is_unspecified()) {
                fault = R"(leave "address" out to mean every address)";
            } else if (address->is_multicast() || address->is_broadcast()) {
                fault = "it is a multicast or broadcast address";
            } else if (model_.fixed_addresses.contains(*address)) {
                fault = "it belongs to a VM, and a share takes an address of the host";
            }
            if (!fault.empty()) {
                report_.error(item.position,
                              fmt::format("cannot share {}; {}", address->to_string(), fault));
            } else if (!have_common(share.addresses, {*address})) {
                share.addresses.push_back(*address);
            }
        }
    }

    void read_share_protocols(const Node* node, Share& share) {
        const bool balanced = share.mode == ShareMode::balanced;
        if (node == nullptr) {
            share.protocols = {Protocol::tcp};
            if (!balanced) share.protocols.push_back(Protocol::udp);
            return;
        }
        share.protocols = read_protocols(*node, reader_);
        if (balanced && share.has(Protocol::udp)) {
            report_.error(node->position, R"(a balanced share is for TCP; write proto = "tcp")");
        }
    }

    void read_vms(const Node& node, Share& share) {
        for (const Node& item : reader_.at_most(limits::share_vms, node, MayBeEmpty::no)) {
            const auto atom = selectors_.read_member(item);
            if (!atom) continue;
            const auto& entry = model_.catalog[*atom];
            if (entry.kind != Catalog::Kind::vm && entry.kind != Catalog::Kind::tag) {
                report_.error(item.position,
                              fmt::format(R"({} is no VM; expected "vm:NAME" or "tag:NAME")",
                                          quote(trim(item.text))));
                continue;
            }
            auto& list = entry.kind == Catalog::Kind::vm ? share.vm_patterns : share.tags;
            if (!have_common(list, {entry.text})) list.push_back(entry.text);
        }
        list_names(share);
    }

    void list_names(Share& share) {
        std::set<std::string_view> patterns;
        for (const auto& pattern : share.vm_patterns) {
            if (has_wildcard(pattern)) {
                patterns.insert(pattern);
            } else {
                share.vm_names.push_back(pattern);
            }
        }
        if (patterns.empty() && share.tags.empty()) return;

        // Looked up by atom, since every share may have to be tried on every VM.
        Atoms wanted;
        for (const auto pattern : patterns) wanted.push_back(model_.catalog.add_vm(pattern));
        for (const auto& tag : share.tags) wanted.push_back(model_.catalog.add_tag(tag));
        sort_unique(wanted);
        const auto listed = share.vm_names;
        for (const auto name : vm_names_) {
            Atoms atoms;
            model_.catalog.find_vm(name, atoms);
            model_.catalog.complete(atoms);
            if (intersects(wanted, atoms) &&
                std::find(listed.begin(), listed.end(), name) == listed.end()) {
                share.vm_names.emplace_back(name);
            }
        }
    }

    void read_to_port(const Node& node, Share& share) {
        const auto ranges = read_ports(node, reader_);
        if (ranges.empty() || share.ports.empty()) return;
        const unsigned first = ranges.front().first;
        const unsigned last = first + share.ports.front().last - share.ports.front().first;
        if (ranges.size() > 1 || ranges.front().last != first) {
            report_.error(node.position,
                          R"("to_port" is one port: the VM's for the first of "ports")");
        } else if (share.ports.size() > 1) {
            report_.error(
                node.position,
                R"("to_port" needs "ports" to be one port or range; write a share for each)");
        } else if (last > all_ports.last) {
            report_.error(node.position,
                          fmt::format("the VM's ports would end at {}, past 65535", last));
        } else {
            share.to_port = ranges.front().first;
        }
    }

    void check_whole(const Node& node, const Fields& fields, const Share& share) {
        const Node* vms = fields.find("vms");
        if (vms == nullptr) {
            report_.error(node.position, R"(the share has no VMs; add vms = "vm:NAME")");
            return;
        }
        const bool one_name = share.tags.empty() && share.vm_patterns.size() == 1 &&
                              !has_wildcard(share.vm_patterns.front());
        if (share.mode == ShareMode::fixed && !one_name) {
            report_.error(vms->position, R"(a fixed share belongs to one VM; write "vm:NAME", or )"
                                         R"(mode = "dynamic" or "balanced")");
            return;
        }
        if (!share.start_on_demand) return;
        const Position& position = fields.find("start_on_demand")->key_position;
        if (share.mode == ShareMode::dynamic) {
            report_.error(position,
                          "a dynamic port has no VM until one binds it, so there is none "
                          R"(to start; use mode = "fixed" or "balanced")");
        } else if (!share.has(Protocol::tcp)) {
            report_.error(position, "only a TCP connection can start a VM");
        } else if (share.vm_names.empty()) {
            report_.error(position, R"(there is no VM to start; name one in "vms" as "vm:NAME")");
        }
    }

    bool fits(const Share& share, const Position& position) {
        ranges_ += share.ports.size();
        // Any VM might be in all shares that are not fixed.
        const auto entries = share.ports.size() * share.protocols.size();
        if (share.mode == ShareMode::fixed && !share.vm_names.empty()) {
            most_fixed_ = std::max(most_fixed_, fixed_[share.vm_names.front()] += entries);
        } else {
            not_fixed_ += entries;
        }
        if (ranges_ > limits::share_ranges) {
            report_.error(position, fmt::format("the shares have more than {} ports and ranges",
                                                limits::share_ranges));
            too_large_ = true;
        } else if (most_fixed_ + not_fixed_ > limits::share_ranges_per_vm) {
            report_.error(position,
                          fmt::format("one VM could have more than {} shared ports and "
                                      "ranges, TCP and UDP counted apart; join them into ranges",
                                      limits::share_ranges_per_vm));
            too_large_ = true;
        }
        return !too_large_;
    }

    void check_overlaps(const Share& share, const Position& position) {
        for (std::size_t other = 0; other < model_.shares.size(); ++other) {
            if (const auto port = overlap(share, model_.shares[other])) {
                report_.error(position,
                              fmt::format("this share overlaps the one at {}: both have port {}; "
                                          "give them different ports, protocols or addresses",
                                          report_.describe(positions_[other]), *port));
                return;
            }
        }
    }

    Reader& reader_;
    Report& report_;
    SelectorReader& selectors_;
    Model& model_;
    Words vm_names_ = model_.vm_names();
    std::vector<Position> positions_;  // one for each of model_.shares
    std::size_t ranges_ = 0;
    std::map<std::string, std::size_t> fixed_;  // what each VM has to be told of
    std::size_t most_fixed_ = 0;
    std::size_t not_fixed_ = 0;
    bool too_large_ = false;
};

}  // namespace

void read_shares(const std::vector<const Node*>& sections, Reader& reader,
                 SelectorReader& selectors, Model& model) {
    ShareReader shares(reader, selectors, model);
    for (const Node* section : sections) {
        for (const Node& share : reader.items(*section, MayBeEmpty::yes)) shares.read(share);
    }
}

}  // namespace circuit::policy
