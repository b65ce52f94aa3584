// SPDX-License-Identifier: GPL-2.0-or-later
// "events": what the operator refused, logged, reset or started.
#include <array>
#include <ctime>

#include <fmt/core.h>

#include "cells.hpp"
#include "request.hpp"
#include "units.hpp"

namespace circuit::cli {
namespace {

std::string local_time(std::uint64_t milliseconds) {
    const auto seconds = static_cast<std::time_t>(milliseconds / 1000);
    std::tm parts{};
    std::array<char, 40> text{};
    if (localtime_r(&seconds, &parts) == nullptr) return none;
    std::strftime(text.data(), text.size(), "%FT%T", &parts);
    return fmt::format("{}.{:03}", text.data(), milliseconds % 1000);
}

Style style_of_kind(std::string_view kind) {
    if (kind == "accept" || kind == "start" || kind == "reload") return Style::good;
    return kind == "reset" || kind == "limit" ? Style::warning : Style::bad;
}

std::string format_event(const Value& event, const Painter& paint) {
    std::vector<std::string> parts;
    if (event.has("flow")) {
        const Value flow = event["flow"];
        parts.push_back(fmt::format("{} {} -> {}", flow["proto"].text(), endpoint(flow["from"]),
                                    endpoint(flow["to"])));
    } else if (event.has("vm")) {
        parts.push_back(event["vm"].text());
    }
    if (event.has("rule")) parts.push_back(fmt::format("rule \"{}\"", event["rule"].text()));
    if (auto message = event["message"].text(); !message.empty()) {
        parts.push_back(std::move(message));
    }
    if (const auto suppressed = event["suppressed"].number(); suppressed > 0) {
        parts.push_back(fmt::format("({} left out)", format_count(suppressed, "earlier event")));
    }

    // Lines come one at a time, so only the short, usual kinds are aligned.
    const auto kind = event["kind"].text();
    auto line = fmt::format("{}  {}", local_time(event["time_ms"].number()),
                            paint(fmt::format("{:<6}", kind), style_of_kind(kind)));
    for (const auto& part : parts) line += "  " + paint(part);
    return line + '\n';
}

std::string format_events(const std::vector<Value>& events, bool json) {
    const Painter paint(stdout);
    std::string text;
    for (const Value& event : events) text += json ? event.to_line() : format_event(event, paint);
    return text;
}

}  // namespace

Exit list_events(const EventOptions& wanted, const Options& options) {
    Connection connection(options.socket, options.timeout);
    const auto sent = send_request(connection, "events", {{"follow", wanted.follow}});
    if (!sent) return give_up(sent.error());

    for (bool backlog = true;; backlog = false) {
        const auto result = read_result(connection);
        if (!result) return give_up(result.error());
        auto events = result->items();
        std::erase_if(events,
                      [&](const Value& event) { return !options.filter.keeps_event(event); });
        if (backlog && wanted.last && events.size() > *wanted.last) {
            events.erase(events.begin(), events.end() - static_cast<std::ptrdiff_t>(*wanted.last));
        }
        print(stdout, options.json && !wanted.follow ? Value::array(events).to_indented()
                                                     : format_events(events, options.json));
        // main() reports a failure to write.
        if (!wanted.follow || std::fflush(stdout) != 0) return Exit::done;
    }
}

}  // namespace circuit::cli
