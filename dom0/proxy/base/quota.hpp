// SPDX-License-Identifier: GPL-2.0-or-later
// Resources that VMs compete for, held by move-only leases.
#pragma once

#include <bitset>
#include <cstddef>
#include <optional>
#include <utility>

#include "common/proxy_protocol.hpp"
#include "proxy/base/limits.hpp"

namespace circuit::proxy {

// Must not outlive its Quota.
class Lease {
  public:
    Lease() = default;
    Lease(Lease&& other) noexcept { swap(other); }
    Lease& operator=(Lease&& other) noexcept {
        Lease(std::move(other)).swap(*this);
        return *this;
    }
    ~Lease() {
        if (amount_ == 0) return;
        *held_ -= amount_;
        *used_ -= amount_;
    }

  private:
    friend class Quota;
    void swap(Lease& other) noexcept {
        std::swap(held_, other.held_);
        std::swap(used_, other.used_);
        std::swap(amount_, other.amount_);
    }

    std::size_t* held_ = nullptr;
    std::size_t* used_ = nullptr;
    std::size_t amount_ = 0;
};

// The limits that a VM has met, until they are reported.
class LimitsReached {
  public:
    void note(ProxyLimit limit) { noted_.set(static_cast<std::size_t>(limit)); }

    template <typename Report>
    void report(Instant now, const Report& report) {
        for (std::size_t limit = 0; noted_.any(); ++limit) {
            if (noted_[limit] && rates_.at(limit).take(limits::limit_reports, now)) {
                report(static_cast<ProxyLimit>(limit));
            }
            noted_.reset(limit);
        }
    }

  private:
    std::bitset<proxy_limit_texts.size()> noted_;
    std::array<TokenBucket, proxy_limit_texts.size()> rates_{};
};

struct Pool {
    Allowance allowance;
    ProxyLimit limit;
    std::size_t used = 0;
};

// One VM's part of a pool.
class Quota {
  public:
    Quota(Pool& pool, LimitsReached& reached) : pool_(pool), reached_(reached) {}
    Quota(const Quota&) = delete;
    Quota& operator=(const Quota&) = delete;

    [[nodiscard]] std::size_t held() const { return held_; }
    // A VM never gets more than it leaves free, so greedy VMs always leave some for a modest one.
    [[nodiscard]] std::size_t most() const {
        const auto [per_vm, in_all] = pool_.allowance;
        return std::min(per_vm, (in_all - std::min(in_all, pool_.used - held_)) / 2);
    }

    [[nodiscard]] std::optional<Lease> take(std::size_t amount) {
        if (held_ + amount <= most()) return overdraw(amount);
        note_limit();
        return std::nullopt;
    }
    // For what is in use already.
    [[nodiscard]] Lease overdraw(std::size_t amount) {
        held_ += amount;
        pool_.used += amount;
        Lease lease;
        lease.held_ = &held_;
        lease.used_ = &pool_.used;
        lease.amount_ = amount;
        return lease;
    }
    void note_limit() { reached_.note(pool_.limit); }

  private:
    Pool& pool_;
    LimitsReached& reached_;
    std::size_t held_ = 0;
};

}  // namespace circuit::proxy
