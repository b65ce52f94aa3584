// SPDX-License-Identifier: GPL-2.0-or-later
#include "proxy/guest/link_reports.hpp"

#include <fmt/core.h>

#include "common/log.hpp"

namespace circuit::proxy {

void LinkReports::warn(const char* what, const std::string& detail) {
    if (resources_.log.allows(what, context_.loop().now())) {
        log(Level::warning, fmt::format("domain {}: {}{}", resources_.domid, what, detail));
    }
}

void LinkReports::report_closed(CircuitId id, const Error& error) {
    const int code = errno_for_guest(error);
    if (error.violation) warn(error.what, "; its circuit was reset");
    if (code == ENOBUFS) warn(error.what, " (" + std::generic_category().message(error.code) + ")");
    context_.report(bytes_of(
        make_status(CIRCUIT_MSG_CLOSED, id, code, error.violation ? CIRCUIT_STATUS_VIOLATION : 0)));
}

void LinkReports::report_limits() {
    resources_.reached.report(context_.loop().now(), [this](ProxyLimit limit) {
        warn(proxy_limit_texts.at(static_cast<std::size_t>(limit)));
        if (!context_.has_call_window()) return;
        context_.report(bytes_of(make_status(msg_limit_reached, id_, static_cast<int>(limit))));
    });
}

void LinkReports::count_dropped(std::uint64_t datagrams) {
    if (datagrams == 0) return;
    dropped_ += datagrams;
    drop_report_.start(limits::report_delay);
}

int errno_for_guest(const Error& error) {
    if (error.violation) return ECONNRESET;
    const bool shortage = error.code == EMFILE || error.code == ENFILE || error.code == ENOMEM ||
                          error.code == ENOSPC;
    return shortage ? ENOBUFS : error.code;
}

void LinkReports::report_dropped() {
    auto report = make_message<circuit_msg_usage>(msg_datagrams_dropped);
    report.id = id_;
    report.sent = std::exchange(dropped_, 0);
    context_.report(bytes_of(report));
}

}  // namespace circuit::proxy
