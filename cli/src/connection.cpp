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

constexpr std::size_t longest_reply_mib = 256;

}  // namespace

Connection::Connection(std::string path, std::chrono::seconds timeout)
    : path_(std::move(path)), timeout_(timeout), deadline_(Clock::now() + timeout) {}

Connection::~Connection() {
    if (fd_ >= 0) close(fd_);
}

// Socket time-outs and not poll(), which cannot wait for room in a Unix listener's backlog.
template <typename Call>
ssize_t Connection::before_deadline(Call call) {
    ssize_t result = 0;
    do {
        timeval limit{};  // Zero means none.
        if (deadline_) {
            const auto left =
                std::chrono::duration_cast<std::chrono::microseconds>(*deadline_ - Clock::now())
                    .count();
            if (left <= 0) {
                errno = EAGAIN;
                return -1;
            }
            limit = {.tv_sec = left / 1'000'000, .tv_usec = left % 1'000'000};
        }
        for (const int option : {SO_SNDTIMEO, SO_RCVTIMEO}) {
            if (setsockopt(fd_, SOL_SOCKET, option, &limit, sizeof limit) < 0) return -1;
        }
        result = call();
    } while (result < 0 && errno == EINTR);
    return result;
}

Result<void> Connection::open(std::string_view request) {
    sockaddr_un address{.sun_family = AF_UNIX, .sun_path = {}};
    if (path_.empty()) return fail(ENOENT);
    if (path_.size() >= sizeof address.sun_path) return fail(ENAMETOOLONG);
    path_.copy(address.sun_path, path_.size());
    fd_ = socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0);
    if (fd_ < 0) return fail(errno);
    const auto connected = before_deadline(
        [&] { return connect(fd_, reinterpret_cast<const sockaddr*>(&address), sizeof address); });
    if (connected < 0) return fail(errno);

    while (!request.empty()) {
        const auto sent = before_deadline(
            [&] { return send(fd_, request.data(), request.size(), MSG_NOSIGNAL); });
        // An operator that turns us away may have said why before it closed.
        if (sent < 0 && errno == EPIPE) break;
        if (sent < 0) return fail(errno);
        request.remove_prefix(sent);
    }
    return {};
}

Result<std::string> Connection::read_line() {
    std::array<char, 65536> block{};
    for (std::size_t searched = 0; searched <= longest_reply_mib << 20;) {
        if (const auto end = unread_.find('\n', searched); end != std::string::npos) {
            auto line = unread_.substr(0, end);
            unread_.erase(0, end + 1);
            deadline_.reset();
            return line;
        }
        searched = unread_.size();
        const auto count =
            before_deadline([&] { return recv(fd_, block.data(), block.size(), 0); });
        if (count <= 0) return fail(count == 0 ? ECONNRESET : errno);
        unread_.append(block.data(), count);
    }
    return tl::make_unexpected(
        Failure{fmt::format("the reply from {} is over {} MiB", path_, longest_reply_mib),
                "Check that this is the operator's socket."});
}

tl::unexpected<Failure> Connection::fail(int error) const {
    Failure failure{fmt::format("cannot reach the operator at {}: {}", path_, strerror(error)),
                    "Check the path given with --socket."};
    if (error == ENOENT || error == ECONNREFUSED) {
        failure.advice = "Start it with \"systemctl start circuit-operator\".";
    } else if (error == EACCES || error == EPERM) {
        failure.advice = R"(Run the command as root, or join the group "circuit" )"
                         R"x(("usermod -aG circuit USER") and log in again.)x";
    } else if (error == EAGAIN) {
        failure = {fmt::format("the operator did not answer within {} s", timeout_.count()),
                   "It may be stopped or busy: see \"systemctl status circuit-operator\", or "
                   "raise --timeout."};
    } else if (error == ECONNRESET) {
        failure = {deadline_
                       ? "the operator closed the connection before it had answered"
                       : "the operator closed the connection: it ended, or we read too slowly",
                   "See what happened with \"journalctl -u circuit-operator\"."};
    }
    return tl::make_unexpected(std::move(failure));
}

}  // namespace circuit::cli
