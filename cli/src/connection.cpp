// SPDX-License-Identifier: GPL-2.0-or-later
#include "connection.hpp"

#include <sys/socket.h>
#include <sys/un.h>
#include <unistd.h>

#include <array>
#include <cerrno>
#include <cstring>

#include <fmt/core.h>

namespace circuit::cli {
namespace {

using Clock = std::chrono::steady_clock;

constexpr std::size_t longest_reply_mib = 256;

class Connection {
  public:
    Connection(std::string path, std::chrono::seconds timeout)
        : path_(std::move(path)), timeout_(timeout), deadline_(Clock::now() + timeout) {}
    Connection(const Connection&) = delete;
    Connection& operator=(const Connection&) = delete;
    ~Connection() {
        if (fd_ >= 0) close(fd_);
    }

    Result<void> open() {
        sockaddr_un address{.sun_family = AF_UNIX, .sun_path = {}};
        if (path_.empty()) return fail(ENOENT);
        if (path_.size() >= sizeof address.sun_path) return fail(ENAMETOOLONG);
        path_.copy(address.sun_path, path_.size());
        fd_ = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
        if (fd_ < 0) return fail(errno);
        const auto result = before_deadline([&] {
            return connect(fd_, reinterpret_cast<const sockaddr*>(&address), sizeof address);
        });
        if (result < 0) return fail(errno);
        return {};
    }

    Result<void> write(std::string_view bytes) {
        while (!bytes.empty()) {
            const auto sent = before_deadline(
                [&] { return send(fd_, bytes.data(), bytes.size(), MSG_NOSIGNAL); });
            // An operator that turns us away may have said why before it closed.
            if (sent < 0 && errno == EPIPE) break;
            if (sent < 0) return fail(errno);
            bytes.remove_prefix(sent);
        }
        return {};
    }

    Result<std::string> read_line() {
        std::string line;
        std::array<char, 65536> block{};
        while (line.size() <= longest_reply_mib << 20) {
            const auto count =
                before_deadline([&] { return recv(fd_, block.data(), block.size(), 0); });
            if (count <= 0) return fail(count == 0 ? ECONNRESET : errno);
            const std::string_view received(block.data(), count);
            const auto newline = received.find('\n');
            line += received.substr(0, newline);
            if (newline != std::string_view::npos) return line;
        }
        return tl::make_unexpected(
            Failure{fmt::format("the reply from {} is over {} MiB", path_, longest_reply_mib),
                    "Check that this is the operator's socket."});
    }

  private:
    // Socket time-outs and not poll(), which cannot wait for room in a Unix listener's backlog.
    template <typename Call>
    ssize_t before_deadline(Call call) {
        ssize_t result = 0;
        do {
            const auto left =
                std::chrono::duration_cast<std::chrono::microseconds>(deadline_ - Clock::now())
                    .count();
            if (left <= 0) {
                errno = EAGAIN;
                return -1;
            }
            const timeval limit{.tv_sec = left / 1'000'000, .tv_usec = left % 1'000'000};
            for (const int option : {SO_SNDTIMEO, SO_RCVTIMEO}) {
                if (setsockopt(fd_, SOL_SOCKET, option, &limit, sizeof limit) < 0) return -1;
            }
            result = call();
        } while (result < 0 && errno == EINTR);
        return result;
    }

    [[nodiscard]] tl::unexpected<Failure> fail(int error) const {
        Failure failure{fmt::format("cannot reach the operator at {}: {}", path_, strerror(error)),
                        "Check the path given with --socket."};
        if (error == ENOENT || error == ECONNREFUSED) {
            failure.advice = "Start it with \"systemctl start circuit-operator\".";
        } else if (error == EACCES || error == EPERM) {
            failure.advice = "Run the command as root.";
        } else if (error == EAGAIN) {
            failure = {fmt::format("the operator did not answer within {} s", timeout_.count()),
                       "It may be stopped or busy: see \"systemctl status circuit-operator\", or "
                       "raise --timeout."};
        } else if (error == ECONNRESET) {
            failure = {"the operator closed the connection before it had answered",
                       "See what happened with \"journalctl -u circuit-operator\"."};
        }
        return tl::make_unexpected(std::move(failure));
    }

    std::string path_;
    std::chrono::seconds timeout_;
    Clock::time_point deadline_;
    int fd_ = -1;
};

}  // namespace

Result<std::string> exchange(const std::string& socket_path, std::string_view request,
                             std::chrono::seconds timeout) {
    Connection connection(socket_path, timeout);
    auto sent = connection.open();
    if (sent) sent = connection.write(fmt::format("{}\n", request));
    if (!sent) return tl::make_unexpected(sent.error());
    return connection.read_line();
}

}  // namespace circuit::cli
