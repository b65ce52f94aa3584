// SPDX-License-Identifier: GPL-2.0-or-later
// DNS names as a policy spells them.
#pragma once

#include <string>
#include <string_view>

#include <tl/expected.hpp>

namespace circuit::policy {

// Whether `text` was meant as an address or prefix, well formed or not, and so is no name.
[[nodiscard]] bool looks_like_address(std::string_view text);

// "a.example" or "*.example", in lower case and without a final dot. The error is for the user.
[[nodiscard]] tl::expected<std::string, std::string> parse_dns_name(std::string_view text);

}  // namespace circuit::policy
