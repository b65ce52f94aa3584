// SPDX-License-Identifier: GPL-2.0-or-later
// Reads the DNS traffic of one circuit, to find what a server told the guest.
#pragma once

#include <optional>
#include <vector>

#include "common/dns_answer.hpp"
#include "proxy/base/quota.hpp"

namespace circuit::proxy {

inline constexpr std::uint16_t dns_port = 53;
// A query's header and question are within this.
inline constexpr std::size_t dns_query_bytes = 512;

// Pairs answers with questions. Both must be in private memory.
class DnsWatch {
  public:
    void on_query(const Address& server, Bytes untrusted_query);
    // Empty unless it gives addresses for an open question to that server. The caller fills in
    // the circuit and the link.
    [[nodiscard]] std::optional<DnsAnswer> on_response(const Address& server,
                                                       Bytes untrusted_response);

  private:
    // Hashes, oldest first. A collision gains a guest nothing: what is reported is still what the
    // server said.
    std::vector<std::size_t> questions_;
};

// Cuts one direction of a TCP stream into DNS messages.
class DnsStream {
  public:
    // Keeps the first `most` bytes of each message, if `memory` allows.
    DnsStream(Quota& memory, std::size_t most) : memory_(memory), most_(most) {}

    // Up to the next boundary, and never zero.
    [[nodiscard]] std::size_t wanted() const { return left_; }
    // Takes at most wanted() bytes. Returns the message that they complete, if any.
    [[nodiscard]] std::vector<std::uint8_t> feed(Bytes untrusted_bytes);

  private:
    static constexpr std::size_t prefix_size = 2;

    Quota& memory_;
    std::size_t most_;
    bool in_prefix_ = true;
    std::size_t left_ = prefix_size;
    std::size_t length_ = 0;
    std::size_t to_keep_ = 0;
    std::vector<std::uint8_t> message_;
    Lease lease_;
};

}  // namespace circuit::proxy
