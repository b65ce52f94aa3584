// SPDX-License-Identifier: GPL-2.0-or-later
#include "operator/io/guest_finder.hpp"

#include <charconv>
#include <set>

#include <fmt/core.h>

#include "common/vchan.hpp"
#include "operator/model/limits.hpp"

namespace circuit::control {
namespace {

// libxenvchan cuts its paths at 63 characters, which leaves this many for the epoch.
constexpr std::size_t module_epoch_digits = 16;

std::string path_in(std::uint16_t domid, std::string_view path) {
    return fmt::format("/local/domain/{}/{}", domid, path);
}

std::optional<std::uint16_t> parse_guest_id(std::string_view text) {
    std::uint16_t domid = 0;
    const auto [end, error] = std::from_chars(text.begin(), text.end(), domid);
    if (error != std::errc() || end != text.end() || domid == 0) return std::nullopt;
    return domid;
}

bool is_epoch(std::string_view untrusted_text, std::size_t digits) {
    return !untrusted_text.empty() && untrusted_text.size() <= digits &&
           untrusted_text.find_first_not_of("0123456789") == std::string_view::npos;
}

}  // namespace

GuestFinder::GuestFinder(EventLoop& loop, Channels& channels, Xenstore store)
    : loop_(loop),
      channels_(channels),
      store_(std::move(store)),
      resume_timer_(loop, [this] { resume_watches(); }) {}

Result<> GuestFinder::start() {
    auto events = loop_.watch(store_.fd(), EPOLLIN, [this](std::uint32_t) { on_events(); });
    if (!events) return error_of(events);
    store_watch_ = std::move(*events);
    for (const char* path : {"@introduceDomain", "@releaseDomain"}) {
        if (auto watched = store_.watch(path, "domains"); !watched) return watched;
    }
    const Directory& directory = channels_.core().directory();
    network_vms_ = directory.network_vms();
    for (const auto& [id, vm] : directory.vms()) add(vm.domid, id, vm.name);
    scan();
    return {};
}

void GuestFinder::settle() {
    const Directory& directory = channels_.core().directory();
    if (network_vms_ == directory.network_vms()) return;
    network_vms_ = directory.network_vms();
    for (auto& [domid, guest] : guests_) {
        if (directory.proxy_in(guest.name).has_value() == (guest.doors.size() > 1)) continue;
        unwatch(domid, guest);
        guest.doors.resize(1);
        add_proxy_door(domid, guest);
        watch(domid, guest);
    }
}

void GuestFinder::add(std::uint16_t domid, PeerId peer, const std::string& name) {
    Guest& guest = guests_[domid];
    guest.peer = peer;
    guest.name = name;
    guest.doors = {{peer, path_in(domid, CIRCUIT_XENSTORE_ROOT), module_epoch_digits}};
    add_proxy_door(domid, guest);
    watch(domid, guest);
}

// A VM that the policy does not name as an uplink is never heard as a proxy.
void GuestFinder::add_proxy_door(std::uint16_t domid, Guest& guest) {
    if (const auto proxy = channels_.core().directory().proxy_in(guest.name)) {
        guest.doors.push_back({*proxy, path_in(domid, proxy_xenstore_root), proxy_epoch_digits});
    }
}

void GuestFinder::on_events() {
    bool domains_changed = false;
    std::set<std::uint16_t> touched;
    for (int turn = 0; turn < limits::watch_events_per_turn; ++turn) {
        const auto token = store_.next_token();
        if (!token) break;
        if (const auto domid = parse_guest_id(*token)) {
            touched.insert(*domid);
        } else {
            domains_changed = true;
        }
    }
    if (domains_changed) scan();

    for (const std::uint16_t domid : touched) {
        const auto known = guests_.find(domid);
        if (known == guests_.end() || !known->second.watched) continue;
        if (!known->second.events.take(limits::watch_events, loop_.now())) {
            channels_.core().report_slowing(known->second.peer, "xenstore writes");
            look_again_later(domid, known->second);
            continue;
        }
        refresh(domid);
        if (!guests_.contains(domid)) continue;
        Guest& guest = guests_.at(domid);
        for (Door& door : guest.doors) {
            if (!connect(domid, door)) look_again_later(domid, guest);
        }
    }
}

void GuestFinder::scan() {
    // The known guests go first, so that a dead one frees its address for its successor.
    std::vector<std::uint16_t> known;
    known.reserve(guests_.size());
    for (const auto& [domid, guest] : guests_) known.push_back(domid);
    for (const std::uint16_t domid : known) refresh(domid);

    const auto names = store_.list("/local/domain");
    if (!names) return log(Level::error, names.error().to_string());
    for (const std::string& name : *names) {
        const auto domid = parse_guest_id(name);
        if (domid && !guests_.contains(*domid)) refresh(*domid);
    }
}

// A destroyed domain lingers in Xen while its pages are mapped, by us among others. But the tool
// stack removes its nodes first, and a guest can neither write nor remove its own name.
void GuestFinder::refresh(std::uint16_t domid) {
    const auto name = store_.read(fmt::format("/local/domain/{}/name", domid));
    if (!name && name.error().code != ENOENT) return log(Level::error, name.error().to_string());
    const bool alive = name && !name->empty() && store_.is_introduced(domid);

    if (const auto known = guests_.find(domid); known != guests_.end()) {
        // To the policy, a renamed VM is another VM.
        if (alive && known->second.name == *name) return;
        unwatch(domid, known->second);
        channels_.remove_vm(known->second.peer);
        guests_.erase(known);
    }
    if (alive) add(domid, channels_.core().add_vm(domid, *name), *name);
}

bool GuestFinder::connect(std::uint16_t domid, Door& door) {
    const auto untrusted_epoch = store_.read(door.path + "/epoch");
    if (!untrusted_epoch || !is_epoch(*untrusted_epoch, door.epoch_digits)) {
        // A module that is loaded again may count from the same number.
        door.epoch.clear();
        return true;
    }
    if (*untrusted_epoch != door.epoch) {
        door.epoch = *untrusted_epoch;
        door.attempts = 0;
    } else {
        // The same number is a new module's if the old one has left, which may be news to us.
        channels_.poll(door.peer);
        if (channels_.is_attached(door.peer)) return true;
    }
    channels_.detach(door.peer, {ENOTCONN, "it moved to a new channel"});

    auto stream = connect_vchan(domid, door.path + '/' + door.epoch);
    if (stream) channels_.attach(door.peer, std::move(*stream));
    // After EALREADY the guest will publish its next epoch unasked.
    if (stream || stream.error().code == EALREADY) return true;
    channels_.core().channel_closed(door.peer, stream.error());
    return ++door.attempts >= limits::connect_attempts;
}

void GuestFinder::watch(std::uint16_t domid, Guest& guest) {
    guest.watched = true;
    for (const Door& door : guest.doors) {
        if (!store_.watch(door.path + "/epoch", std::to_string(domid)))
            return look_again_later(domid, guest);
    }
}

void GuestFinder::unwatch(std::uint16_t domid, Guest& guest) {
    if (!std::exchange(guest.watched, false)) return;
    for (const Door& door : guest.doors)
        store_.unwatch(door.path + "/epoch", std::to_string(domid));
}

// Without the watch a flood stops in xenstore, and setting it again brings one event.
void GuestFinder::look_again_later(std::uint16_t domid, Guest& guest) {
    unwatch(domid, guest);
    resume_timer_.start(limits::watch_pause);
}

void GuestFinder::resume_watches() {
    for (auto& [domid, guest] : guests_) {
        if (!guest.watched) watch(domid, guest);
    }
}

}  // namespace circuit::control
