// SPDX-License-Identifier: GPL-2.0-or-later
// A Domain over libxengnttab and libxenevtchn.
#include <fcntl.h>
#include <sys/mman.h>

extern "C" {
#include <xenevtchn.h>
#include <xengnttab.h>
}

#include "common/handle.hpp"
#include "common/log.hpp"
#include "common/xen_logger.hpp"
#include "proxy/link/domain.hpp"

namespace circuit::proxy {
namespace {

// Each guest has handles of its own: gntdev searches a list per descriptor, and an overflow of an
// event descriptor is permanent.
class XenDomain final : public Domain {
  public:
    explicit XenDomain(std::uint16_t domid) : domid_(domid) {}

    Result<> open(std::uint32_t untrusted_port) {
        grants_.reset(xengnttab_open(silent_xen_logger(), 0));
        if (!grants_) return failure("cannot open /dev/xen/gntdev");
        events_.reset(xenevtchn_open(silent_xen_logger(), 0));
        if (!events_ || fcntl(event_fd(), F_SETFL, O_NONBLOCK) < 0) {
            return failure("cannot open /dev/xen/evtchn");
        }
        const auto port = xenevtchn_bind_interdomain(events_.get(), domid_, untrusted_port);
        if (port < 0) return failure("cannot bind the event channel");
        port_ = port;
        return {};
    }

    Result<Mapping> map(std::span<const std::uint32_t> untrusted_refs) override {
        // The library only reads the references.
        void* start = xengnttab_map_domain_grant_refs(
            grants_.get(), untrusted_refs.size(), domid_,
            const_cast<std::uint32_t*>(untrusted_refs.data()), PROT_READ | PROT_WRITE);
        if (start != nullptr) {
            return Mapping(static_cast<std::uint8_t*>(start), {this, untrusted_refs.size()});
        }
        if (errno == EINVAL) return violation("Xen refuses a grant reference");
        return failure("cannot map granted pages");
    }

    // Fails only for a port that we have not bound.
    void notify() override { xenevtchn_notify(events_.get(), port_); }

    [[nodiscard]] int event_fd() const override { return xenevtchn_fd(events_.get()); }

    Result<> acknowledge() override {
        const bool done = xenevtchn_pending(events_.get()) >= 0
                              ? xenevtchn_unmask(events_.get(), port_) == 0
                              : errno == EAGAIN;
        if (!done) return failure("the event channel failed");
        return {};
    }

  private:
    void unmap(std::uint8_t* start, std::size_t pages) override {
        if (xengnttab_unmap(grants_.get(), start, pages) < 0) {
            log(Level::error, Error{errno, "cannot unmap granted pages"}.to_string());
        }
    }

    std::uint16_t domid_;
    Handle<xengnttab_handle, xengnttab_close> grants_;
    Handle<xenevtchn_handle, xenevtchn_close> events_;
    evtchn_port_t port_ = 0;
};

}  // namespace

Result<std::unique_ptr<Domain>> open_xen_domain(std::uint16_t domid, std::uint32_t untrusted_port) {
    auto domain = std::make_unique<XenDomain>(domid);
    if (const auto opened = domain->open(untrusted_port); !opened) return error_of(opened);
    return domain;
}

}  // namespace circuit::proxy
