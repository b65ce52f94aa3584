// SPDX-License-Identifier: GPL-2.0-or-later
#include "proxy/host_watch.hpp"

#include "common/host.hpp"
#include "common/log.hpp"
#include "proxy/host/interface.hpp"

namespace circuit::proxy {

HostWatch::HostWatch(EventLoop& loop, Proxy& proxy, bool reports)
    : loop_(loop), proxy_(proxy), reports_(reports), timer_(loop, [this] { look(); }) {}

Result<> HostWatch::start() {
    if (!reports_ && !has_interface()) return {};
    auto monitor = open_address_monitor(true);
    if (!monitor) return error_of(monitor);
    monitor_ = std::move(*monitor);
    auto watch = loop_.watch(monitor_.get(), EPOLLIN, [this](std::uint32_t) { on_change(); });
    if (!watch) return error_of(watch);
    watch_ = std::move(*watch);
    interface_ = interface_index();
    on_change();
    return {};
}

void HostWatch::on_change() {
    drain_address_monitor(monitor_);
    // A tunnel that is made anew is another interface, and the sockets are bound to the old one.
    const int index = interface_index();
    if (std::exchange(interface_, index) != index) {
        proxy_.start_afresh({ENETRESET, "the interface has come or gone"});
    }
    delay_ = limits::first_host_check;
    timer_.cancel();
    if (reports_) look();
}

// Nothing announces new resolvers, but they tend to follow new addresses.
void HostWatch::look() {
    const auto host = read_host();
    if (host) proxy_.set_host(*host);
    if (!host) log(Level::error, host.error().to_string());
    if (host && delay_ > limits::last_host_check) return;
    timer_.start(delay_);
    delay_ = std::min(2 * delay_, 2 * limits::last_host_check);
}

}  // namespace circuit::proxy
