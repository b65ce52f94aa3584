// SPDX-License-Identifier: GPL-2.0-or-later
#include "circuit/policy/address.hpp"

#include <arpa/inet.h>

#include <algorithm>
#include <cassert>
#include <charconv>

#include <fmt/core.h>

#include "circuit/policy/text.hpp"

namespace circuit::policy {
namespace {

constexpr unsigned mapped_prefix_bits = 96;

Address keep_leading_bits(const Address& address, unsigned bits) {
    auto bytes = address.bytes();
    for (auto& byte : bytes) {
        const unsigned kept = std::min(bits, 8U);
        byte &= static_cast<std::uint8_t>(0xff00U >> kept);
        bits -= kept;
    }
    return Address(bytes);
}

Address network_of(const Address& address, unsigned length) {
    return keep_leading_bits(address, address.is_v4() ? mapped_prefix_bits + length : length);
}

}  // namespace

std::optional<Address> Address::parse(std::string_view text) {
    // inet_pton would stop at a NUL and accept whatever follows it.
    if (text.size() >= INET6_ADDRSTRLEN || text.find('\0') != std::string_view::npos) {
        return std::nullopt;
    }
    const std::string terminated(text);
    if (V4Bytes v4{}; inet_pton(AF_INET, terminated.c_str(), v4.data()) == 1) return from_v4(v4);
    if (Bytes v6{}; inet_pton(AF_INET6, terminated.c_str(), v6.data()) == 1) return Address(v6);
    return std::nullopt;
}

bool Address::is_unspecified() const { return is_v4() ? bytes_[12] == 0 : *this == Address(); }

bool Address::is_loopback() const {
    constexpr Bytes v6_loopback{0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 1};
    return is_v4() ? bytes_[12] == 127 : bytes_ == v6_loopback;
}

bool Address::is_link_local() const {
    if (is_v4()) return bytes_[12] == 169 && bytes_[13] == 254;
    return bytes_[0] == 0xfe && (bytes_[1] & 0xc0) == 0x80;
}

bool Address::is_multicast() const {
    return is_v4() ? (bytes_[12] & 0xf0) == 0xe0 : bytes_[0] == 0xff;
}

bool Address::is_broadcast() const { return *this == from_v4({255, 255, 255, 255}); }

std::string Address::to_string() const {
    std::array<char, INET6_ADDRSTRLEN> text{};
    if (is_v4()) return inet_ntop(AF_INET, v4_bytes().data(), text.data(), text.size());
    return inet_ntop(AF_INET6, bytes_.data(), text.data(), text.size());
}

Prefix::Prefix(const Address& address, unsigned length)
    : address_(network_of(address, length)), length_(length) {
    assert(length <= (address.is_v4() ? 32U : 128U));
}

Prefix::Prefix(const Address& address) : Prefix(address, address.is_v4() ? 32 : 128) {}

tl::expected<Prefix, std::string> Prefix::parse(std::string_view text) {
    const auto slash = text.find('/');
    const auto address_text = text.substr(0, slash);
    const auto address = Address::parse(address_text);
    if (!address) {
        return tl::make_unexpected(fmt::format("{} is not an IP address or prefix", quote(text)));
    }
    if (slash == std::string_view::npos) return Prefix(*address);

    // The length belongs to the spelling: ::ffff:192.0.2.0/120 is 192.0.2.0/24.
    const bool spelled_v6 = address_text.find(':') != std::string_view::npos;
    const unsigned shortest = spelled_v6 && address->is_v4() ? mapped_prefix_bits : 0;
    const unsigned longest = spelled_v6 ? 128 : 32;
    unsigned length = 0;
    const char* const end = text.data() + text.size();
    const auto [stop, error] = std::from_chars(text.data() + slash + 1, end, length);
    if (error != std::errc() || stop != end || length < shortest || length > longest) {
        return tl::make_unexpected(
            fmt::format("the length in {} must be from {} to {}", quote(text), shortest, longest));
    }

    // Guessing between the address and its network could open far more than was meant.
    const Prefix prefix(*address, length - shortest);
    if (prefix.address() != *address) {
        return tl::make_unexpected(fmt::format(
            R"({} has host bits set; write "{}" for the network or "{}" for the address)",
            quote(text), prefix.to_string(), address->to_string()));
    }
    return prefix;
}

bool Prefix::contains(const Address& address) const {
    return address.is_v4() == is_v4() && network_of(address, length_) == address_;
}

bool Prefix::contains(const Prefix& other) const {
    return other.length_ >= length_ && contains(other.address_);
}

std::string Prefix::to_string() const {
    return fmt::format("{}/{}", address_.to_string(), length_);
}

}  // namespace circuit::policy

std::size_t std::hash<circuit::policy::Address>::operator()(
    const circuit::policy::Address& address) const noexcept {
    const auto& bytes = address.bytes();
    return std::hash<std::string_view>()(
        {reinterpret_cast<const char*>(bytes.data()), bytes.size()});
}

std::size_t std::hash<circuit::policy::Prefix>::operator()(
    const circuit::policy::Prefix& prefix) const noexcept {
    return std::hash<circuit::policy::Address>()(prefix.address()) ^ prefix.length();
}
