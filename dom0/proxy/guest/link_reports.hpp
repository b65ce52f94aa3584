// SPDX-License-Identifier: GPL-2.0-or-later
// What the operator and the log are told of one link, each within its rate.
#pragma once

#include <string>

#include "proxy/circuit/context.hpp"
#include "proxy/vm/vm_resources.hpp"

namespace circuit::proxy {

// To a guest's program, the proxy's own shortages are all one.
[[nodiscard]] int errno_for_guest(const Error& error);

class LinkReports {
  public:
    LinkReports(LinkId id, Context& context, VmResources& resources)
        : id_(id), context_(context), resources_(resources) {}

    // `what` is a literal.
    void warn(const char* what, const std::string& detail = "");
    void report_closed(CircuitId id, const Error& error);
    void report_limits();
    void count_dropped(std::uint64_t datagrams);

  private:
    void report_dropped();

    LinkId id_;
    Context& context_;
    VmResources& resources_;
    std::uint64_t dropped_ = 0;
    Timer drop_report_{context_.loop(), [this] { report_dropped(); }};
};

}  // namespace circuit::proxy
