// SPDX-License-Identifier: GPL-2.0-or-later
// What `table inet circuit` holds. docs/host.md shows it as nft prints it.
#include "proxy/host/table.hpp"

#include <netinet/in.h>

#include <set>

#include <fmt/core.h>

#include "common/endpoint.hpp"
#include "proxy/host/nftables.hpp"

namespace circuit::proxy {
namespace {

using nft::Family;
using nft::Interval;
using nft::Key;

constexpr Key first_v4 = Key{0xffff} << 32;
constexpr Key last_v4 = first_v4 | UINT32_MAX;

Key number_of(const AddressBytes& address) {
    Key number = 0;
    for (const std::uint8_t byte : address) number = number << 8 | byte;
    return number;
}

std::vector<Interval> intervals_of(const std::vector<TableRange>& ranges, Family family) {
    std::vector<Interval> intervals;
    for (const TableRange& range : ranges) {
        const Key first = number_of(range.first);
        const Key last = number_of(range.last);
        if (first > last) continue;
        if (family == Family::v6 && (first < first_v4 || last > last_v4)) {
            intervals.push_back({first, last});
        }
        if (family == Family::v4 && first <= last_v4 && last >= first_v4) {
            intervals.push_back(
                {std::max(first, first_v4) - first_v4, std::min(last, last_v4) - first_v4});
        }
    }
    return intervals;
}

std::vector<Interval> intervals_of(const std::vector<TablePorts>& all, int protocol) {
    std::vector<Interval> intervals;
    for (const TablePorts& ports : all) {
        if (ports.protocol == protocol && ports.first <= ports.last) {
            intervals.push_back({ports.first, ports.last});
        }
    }
    return intervals;
}

std::string set_name(std::uint64_t number, Family family) {
    return fmt::format("clients_{}_{}", number, family == Family::v4 ? "v4" : "v6");
}

// nft prints a comment as it is, and its output may be fed back to it.
std::string safe_name(std::string_view untrusted_name) {
    constexpr std::string_view plain =
        "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789-_.";
    std::string name(untrusted_name);
    std::replace_if(
        name.begin(), name.end(), [&](char next) { return plain.find(next) == plain.npos; }, '?');
    return name;
}

using Counters = std::map<std::string, TableCounter>;  // by their names in the table

// Makes the transaction for one state.
class Layout {
  public:
    Layout(const TableState& state, const Counters& before) : before_(before) {
        batch.add_set("shared_tcp", nft::KeyType::port, intervals_of(state.ports, IPPROTO_TCP));
        batch.add_set("shared_udp", nft::KeyType::port, intervals_of(state.ports, IPPROTO_UDP));
        for (const auto& [number, ranges] : state.sources) {
            for (const Family family : {Family::v4, Family::v6})
                add_sources(number, ranges, family);
        }

        batch.add_chain("clients");
        for (const TableRule& rule : state.rules) add_client_rule(rule);
        batch.add_chain("input", nft::Hook::input);
        batch.add_rule("input",
                       nft::Rule().tcp().opens_connection().port_in("shared_tcp").jump("clients"));

        batch.add_chain("output", nft::Hook::output);
        for (const TableVm& vm : state.vms) {
            const std::string name = fmt::format("vm_{:08x}", vm.mark);
            if (vm.mark == 0 || !add_counter(name, CounterKind::vm, vm.mark)) continue;
            batch.add_rule("output", nft::Rule().mark(vm.mark).count(name).comment(
                                         safe_name(text_of(vm.name))));
        }
    }

    nft::Batch batch;
    Counters counters;

  private:
    void add_sources(std::uint64_t number, const std::vector<TableRange>& ranges, Family family) {
        auto intervals = intervals_of(ranges, family);
        if (intervals.empty()) return;
        const std::string& name = *sets_.insert(set_name(number, family)).first;
        batch.add_set(name, family == Family::v4 ? nft::KeyType::v4 : nft::KeyType::v6,
                      std::move(intervals));
    }

    // Returns false if it is there already.
    bool add_counter(const std::string& name, CounterKind kind, std::uint64_t key) {
        const auto before = before_.find(name);
        const TableCounter counter =
            before != before_.end() ? before->second : TableCounter{kind, key, 0, 0};
        if (!counters.emplace(name, counter).second) return false;
        batch.add_counter({name, counter.packets, counter.bytes});
        return true;
    }

    void add_client_rule(const TableRule& rule) {
        const bool everywhere = (rule.flags & port_every_address) != 0;
        if (everywhere && rule.sources == 0) return finish_client_rule(nft::Rule(), rule);
        for (const Family family : {Family::v4, Family::v6}) {
            const std::string sources = set_name(rule.sources, family);
            if (!everywhere && Address(rule.address).is_v4() != (family == Family::v4)) continue;
            if (rule.sources != 0 && !sets_.contains(sources)) continue;
            nft::Rule made;
            made.family(family);
            if (rule.sources != 0) made.source_in(family, sources);
            if (!everywhere) made.destination(Address(rule.address));
            finish_client_rule(std::move(made), rule);
        }
    }

    void finish_client_rule(nft::Rule made, const TableRule& rule) {
        made.tcp().port_between(rule.first_port, rule.last_port);
        if (rule.counter != 0) {
            const std::string name = fmt::format("rule_{}", rule.counter);
            add_counter(name, CounterKind::rule, rule.counter);
            made.count(name);
        }
        batch.add_rule("clients", made.decide(rule.verdict));
    }

    const Counters& before_;
    std::set<std::string> sets_;
};

class NftablesTable final : public Table {
  public:
    Result<> replace(const TableState& state) override {
        if (auto read = read_counters(); !read) return read;
        Layout layout(state, counters_);
        if (auto done = kernel_.commit(std::move(layout.batch)); !done) return done;
        counters_ = std::move(layout.counters);
        return {};
    }

    Result<std::vector<TableCounter>> counters() override {
        if (const auto read = read_counters(); !read) return error_of(read);
        std::vector<TableCounter> list;
        list.reserve(counters_.size());
        for (const auto& [name, counter] : counters_) list.push_back(counter);
        return list;
    }

  private:
    Result<> read_counters() {
        if (counters_.empty()) return {};
        const auto values = kernel_.counters();
        if (!values) return error_of(values);
        for (const nft::Counter& value : *values) {
            const auto counter = counters_.find(value.name);
            if (counter == counters_.end()) continue;
            counter->second.packets = value.packets;
            counter->second.bytes = value.bytes;
        }
        return {};
    }

    nft::Kernel kernel_;
    Counters counters_;
};

// Returns false if they do not fit.
template <typename Item>
bool append(std::vector<Item>& items, const Message& list, std::size_t most) {
    const auto more = list.items<Item>();
    if (items.size() + more.size() > most) return false;
    items.insert(items.end(), more.begin(), more.end());
    return true;
}

}  // namespace

void TableState::add(const Message& list) {
    if (too_large) return;
    if (list.type() == msg_table_vms) too_large = !append(vms, list, table_vms_max);
    if (list.type() == msg_table_ports) too_large = !append(ports, list, table_ports_max);
    if (list.type() == msg_table_rules) too_large = !append(rules, list, table_rules_max);
    if (list.type() != msg_table_sources) return;
    const auto head = list.as<ListMessage>();
    ranges += head.count;
    too_large = !append(sources[head.id], list, table_ranges_max) || ranges > table_ranges_max ||
                sources.size() > table_sets_max;
}

std::unique_ptr<Table> make_nftables_table() { return std::make_unique<NftablesTable>(); }

}  // namespace circuit::proxy
