// SPDX-License-Identifier: GPL-2.0-or-later
// IP addresses and prefixes as plain values.
#pragma once

#include <array>
#include <compare>
#include <cstddef>
#include <cstdint>
#include <functional>
#include <optional>
#include <string>
#include <string_view>

#include <tl/expected.hpp>

namespace circuit::policy {

// An IPv4 or IPv6 address. IPv4 is always held in its mapped form (::ffff:a.b.c.d), so the two
// spellings of one address are one value and no check can tell them apart.
class Address {
  public:
    using Bytes = std::array<std::uint8_t, 16>;  // network order
    using V4Bytes = std::array<std::uint8_t, 4>;

    constexpr Address() = default;  // "::"
    constexpr explicit Address(const Bytes& bytes) : bytes_(bytes) {}
    [[nodiscard]] static constexpr Address from_v4(const V4Bytes& v4) {
        return Address(Bytes{0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0xff, 0xff, v4[0], v4[1], v4[2], v4[3]});
    }
    [[nodiscard]] static std::optional<Address> parse(std::string_view text);

    [[nodiscard]] constexpr const Bytes& bytes() const { return bytes_; }
    // Meaningful only if is_v4().
    [[nodiscard]] constexpr V4Bytes v4_bytes() const {
        return {bytes_[12], bytes_[13], bytes_[14], bytes_[15]};
    }
    [[nodiscard]] constexpr bool is_v4() const { return *this == from_v4(v4_bytes()); }

    [[nodiscard]] bool is_unspecified() const;  // 0.0.0.0/8 and ::
    [[nodiscard]] bool is_loopback() const;     // 127.0.0.0/8 and ::1
    [[nodiscard]] bool is_link_local() const;   // 169.254.0.0/16 and fe80::/10
    [[nodiscard]] bool is_multicast() const;    // 224.0.0.0/4 and ff00::/8
    [[nodiscard]] bool is_broadcast() const;    // 255.255.255.255

    // Dotted for IPv4, RFC 5952 for IPv6.
    [[nodiscard]] std::string to_string() const;

    friend constexpr bool operator==(const Address&, const Address&) = default;
    friend std::strong_ordering operator<=>(const Address& a, const Address& b) {
        return a.bytes_ <=> b.bytes_;
    }

  private:
    Bytes bytes_{};
};

// A network of one family: "::/0" holds no IPv4 address.
class Prefix {
  public:
    // `length` counts bits of the address's own family (at most 32 or 128). Host bits are cleared.
    Prefix(const Address& address, unsigned length);
    // The prefix that holds `address` alone.
    explicit Prefix(const Address& address);
    // Takes "192.0.2.0/24" or a bare address. The error is a message for the user.
    [[nodiscard]] static tl::expected<Prefix, std::string> parse(std::string_view text);

    [[nodiscard]] const Address& address() const { return address_; }
    [[nodiscard]] unsigned length() const { return length_; }
    [[nodiscard]] bool is_v4() const { return address_.is_v4(); }
    [[nodiscard]] unsigned host_bits() const { return (is_v4() ? 32 : 128) - length_; }
    [[nodiscard]] bool contains(const Address& address) const;
    [[nodiscard]] bool contains(const Prefix& other) const;
    [[nodiscard]] std::string to_string() const;

    friend bool operator==(const Prefix&, const Prefix&) = default;

  private:
    Address address_;
    unsigned length_;
};

}  // namespace circuit::policy

template <>
struct std::hash<circuit::policy::Address> {
    std::size_t operator()(const circuit::policy::Address& address) const noexcept;
};

template <>
struct std::hash<circuit::policy::Prefix> {
    std::size_t operator()(const circuit::policy::Prefix& prefix) const noexcept;
};
