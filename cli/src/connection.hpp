// SPDX-License-Identifier: GPL-2.0-or-later
// Lines to and from the admin socket.
#pragma once

#include <sys/types.h>

#include <chrono>
#include <optional>
#include <string>
#include <string_view>

#include <tl/expected.hpp>

namespace circuit::cli {

struct Failure {
    std::string cause;
    std::string advice;
};

template <typename Value>
using Result = tl::expected<Value, Failure>;

class Connection {
  public:
    // `timeout` covers everything up to the end of the first line that is read.
    Connection(std::string path, std::chrono::seconds timeout);
    Connection(const Connection&) = delete;
    Connection& operator=(const Connection&) = delete;
    ~Connection();

    // Connects, and sends `request`.
    [[nodiscard]] Result<void> open(std::string_view request);
    // Without its newline.
    [[nodiscard]] Result<std::string> read_line();

  private:
    using Clock = std::chrono::steady_clock;

    template <typename Call>
    ssize_t before_deadline(Call call);
    [[nodiscard]] tl::unexpected<Failure> fail(int error) const;

    std::string path_;
    std::chrono::seconds timeout_;
    std::optional<Clock::time_point> deadline_;
    std::string unread_;
    int fd_ = -1;
};

}  // namespace circuit::cli
