// SPDX-License-Identifier: GPL-2.0-or-later
// "top": rates, from the difference between two looks at the operator's counters.
#include <sys/ioctl.h>
#include <unistd.h>

#include <algorithm>
#include <cmath>
#include <map>
#include <thread>

#include <fmt/core.h>

#include "cells.hpp"
#include "request.hpp"
#include "units.hpp"

namespace circuit::cli {
namespace {

using Clock = std::chrono::steady_clock;
using ById = std::map<std::uint64_t, Value>;

struct Sample {
    Clock::time_point time;
    ById vms;  // by generation
    ById circuits;
};

struct Traffic {
    double sent = 0;  // bytes a second
    double received = 0;
};

struct Line {
    Traffic traffic;
    Row row;
};

Result<Sample> take_sample(const Options& options) {
    const auto results = ask_each(options, {"vms", "circuits"});
    if (!results) return tl::make_unexpected(results.error());
    Sample sample{Clock::now(), {}, {}};
    for (const Value& vm : results->front().items()) {
        if (options.filter.keeps_vm(vm)) sample.vms.emplace(vm["generation"].number(), vm);
    }
    for (const Value& circuit : results->back().items()) {
        if (options.filter.keeps_circuit(circuit)) {
            sample.circuits.emplace(circuit["id"].number(), circuit);
        }
    }
    return sample;
}

// A guest may report anything, and an operator that restarts counts from zero.
double growth(std::uint64_t before, std::uint64_t now) {
    return now > before ? static_cast<double>(now - before) : 0;
}

double bytes_since(const Sample& before, const Value& circuit, const char* key) {
    if (!circuit.has(key)) return 0;
    const auto earlier = before.circuits.find(circuit["id"].number());
    if (earlier == before.circuits.end()) return growth(0, circuit[key].number());
    return earlier->second.has(key) ? growth(earlier->second[key].number(), circuit[key].number())
                                    : 0;
}

Cell byte_rate(double rate) {
    constexpr double most = 0x1p63;  // Keeps the conversion defined.
    return {format_bytes(static_cast<std::uint64_t>(std::min(std::round(rate), most)))};
}

std::string busiest_first(std::vector<Row> rows, std::vector<Line> lines, std::size_t most) {
    std::ranges::stable_sort(lines, std::greater{}, [](const Line& line) {
        return line.traffic.sent + line.traffic.received;
    });
    lines.resize(std::min(lines.size(), most));
    for (Line& line : lines) rows.push_back(std::move(line.row));
    return format_table(rows, Painter(stdout));
}

// `room` is the number of VMs and circuits that fit on the screen.
std::string format_round(const Sample& before, const Sample& now, bool header, std::size_t room) {
    const double seconds = std::chrono::duration<double>(now.time - before.time).count();
    std::map<std::string, Traffic> by_vm;
    std::vector<Line> circuits;
    for (const auto& [id, circuit] : now.circuits) {
        const Traffic traffic{bytes_since(before, circuit, "sent_bytes") / seconds,
                              bytes_since(before, circuit, "received_bytes") / seconds};
        if (circuit["from"].has("vm")) {
            Traffic& total = by_vm[circuit["from"]["vm"].text()];
            total = {total.sent + traffic.sent, total.received + traffic.received};
        }
        if (circuit["to"].has("vm")) {
            Traffic& total = by_vm[circuit["to"]["vm"].text()];
            total = {total.sent + traffic.received, total.received + traffic.sent};
        }
        circuits.push_back({traffic,
                            {{std::to_string(id)},
                             {circuit["proto"].text()},
                             {endpoint(circuit["from"])},
                             {endpoint(circuit["to"])},
                             byte_rate(traffic.sent),
                             byte_rate(traffic.received),
                             {circuit["rule"].text()}}});
    }

    std::vector<Line> vms;
    for (const auto& [generation, vm] : now.vms) {
        const Value connects = vm["counters"]["connects"];
        std::uint64_t accepted_before = 0;
        std::uint64_t denied_before = 0;
        if (const auto earlier = before.vms.find(generation); earlier != before.vms.end()) {
            accepted_before = earlier->second["counters"]["connects"]["accepted"].number();
            denied_before = denied(earlier->second["counters"]["connects"]);
        }
        const Traffic traffic = by_vm[vm["name"].text()];
        vms.push_back(
            {traffic,
             {{vm["name"].text()},
              {decimal(vm, "circuits")},
              byte_rate(traffic.sent),
              byte_rate(traffic.received),
              {fmt::format("{:.1f}",
                           growth(accepted_before, connects["accepted"].number()) / seconds)},
              {fmt::format("{:.1f}", growth(denied_before, denied(connects)) / seconds)}}});
    }

    const std::size_t vm_room = std::min(vms.size(), room - std::min(circuits.size(), room / 2));
    return busiest_first(start_table(header, {"VM", "CIRCUITS", "SENT/S", "RECEIVED/S",
                                              "ACCEPTED/S", "DENIED/S"}),
                         std::move(vms), vm_room) +
           '\n' +
           busiest_first(
               start_table(header, {"ID", "PROTO", "FROM", "TO", "SENT/S", "RECEIVED/S", "RULE"}),
               std::move(circuits), room - vm_room);
}

std::size_t room_on_screen() {
    constexpr std::size_t reserved = 4;  // two headers, the gap, and the cursor's line
    constexpr std::size_t usual_height = 24;
    winsize size{};
    const bool known = ioctl(STDOUT_FILENO, TIOCGWINSZ, &size) == 0 && size.ws_row > reserved;
    return (known ? size.ws_row : usual_height) - reserved;
}

}  // namespace

Exit show_top(const TopOptions& wanted, const Options& options) {
    const bool redraws = can_redraw(stdout);
    const bool endless = redraws && !wanted.rounds;
    auto before = take_sample(options);
    if (!before) return give_up(before.error());
    for (unsigned round = 0; endless || round < wanted.rounds.value_or(1); ++round) {
        std::this_thread::sleep_for(std::chrono::duration<double>(wanted.interval_seconds));
        auto now = take_sample(options);
        if (!now) return give_up(now.error());
        const auto text =
            format_round(*before, *now, options.header, redraws ? room_on_screen() : SIZE_MAX);
        if (redraws) print(stdout, "\x1b[H\x1b[J");
        if (!redraws && round > 0) print(stdout, "\n");
        print(stdout, text);
        if (std::fflush(stdout) != 0) break;  // main() reports it.
        before = std::move(now);
    }
    return Exit::done;
}

}  // namespace circuit::cli
