// SPDX-License-Identifier: GPL-2.0-or-later
// All that the proxy needs of Xen: one guest's granted pages and one event channel.
#pragma once

#include <cstdint>
#include <functional>
#include <memory>
#include <span>

#include "common/result.hpp"

namespace circuit::proxy {

class Domain;

struct Unmapper {
    Domain* domain = nullptr;
    std::size_t pages = 0;
    void operator()(std::uint8_t* start) const;
};

// Contiguous pages. Must not outlive their Domain.
using Mapping = std::unique_ptr<std::uint8_t, Unmapper>;

class Domain {
  public:
    virtual ~Domain() = default;

    // All or nothing. A reference that was not granted to us is a violation.
    [[nodiscard]] virtual Result<Mapping> map(std::span<const std::uint32_t> untrusted_refs) = 0;

    virtual void notify() = 0;
    // Readable from an event until acknowledge(), which delivers any that came meanwhile.
    [[nodiscard]] virtual int event_fd() const = 0;
    [[nodiscard]] virtual Result<> acknowledge() = 0;

  private:
    friend struct Unmapper;
    virtual void unmap(std::uint8_t* start, std::size_t pages) = 0;
};

inline void Unmapper::operator()(std::uint8_t* start) const { domain->unmap(start, pages); }

using DomainOpener =
    std::function<Result<std::unique_ptr<Domain>>(std::uint16_t domid, std::uint32_t port)>;

[[nodiscard]] Result<std::unique_ptr<Domain>> open_xen_domain(std::uint16_t domid,
                                                              std::uint32_t untrusted_port);

}  // namespace circuit::proxy
