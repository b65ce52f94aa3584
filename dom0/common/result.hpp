// SPDX-License-Identifier: GPL-2.0-or-later
// The two kinds of failure that are returned. The third, a bug of ours, is asserted.
#pragma once

#include <cerrno>
#include <string>
#include <system_error>

#include <tl/expected.hpp>

namespace circuit {

struct Error {
    int code = 0;
    const char* what = "";   // a literal, so never a peer's text
    bool violation = false;  // the peer broke the protocol; otherwise the environment failed

    [[nodiscard]] std::string to_string() const {
        if (violation) return what;
        return std::string(what) + ": " + std::generic_category().message(code);
    }
};

template <typename T = void>
using Result = tl::expected<T, Error>;

[[nodiscard]] inline tl::unexpected<Error> failure(const char* what, int code = errno) {
    return tl::make_unexpected(Error{code, what, false});
}

[[nodiscard]] inline tl::unexpected<Error> violation(const char* what) {
    return tl::make_unexpected(Error{EPROTO, what, true});
}

// Passes on the error of a result of another type.
template <typename T>
[[nodiscard]] tl::unexpected<Error> error_of(const Result<T>& result) {
    return tl::make_unexpected(result.error());
}

}  // namespace circuit
