// Descriptors, and one round of waiting on them.
#pragma once

#include <poll.h>
#include <unistd.h>

#include <algorithm>
#include <cerrno>
#include <system_error>
#include <utility>
#include <vector>

namespace lab {

inline void require(bool succeeded, const char* what) {
    if (!succeeded) throw std::system_error(errno, std::generic_category(), what);
}

class Fd {
  public:
    Fd() = default;
    explicit Fd(int fd) : fd_(fd) {}
    Fd(Fd&& other) noexcept : fd_(std::exchange(other.fd_, -1)) {}
    Fd& operator=(Fd&& other) noexcept {
        std::swap(fd_, other.fd_);
        return *this;
    }
    ~Fd() {
        if (fd_ >= 0) close(fd_);
    }

    int get() const { return fd_; }
    explicit operator bool() const { return fd_ >= 0; }

  private:
    int fd_ = -1;
};

// A number that is closed and reused within a round looks ready, so all I/O is non-blocking.
class Poller {
  public:
    void add(int fd, short events) { fds_.push_back({fd, events, 0}); }

    void wait() { require(poll(fds_.data(), fds_.size(), -1) >= 0 || errno == EINTR, "poll"); }

    bool ready(int fd) const {
        return std::any_of(fds_.begin(), fds_.end(),
                           [fd](const pollfd& entry) { return entry.fd == fd && entry.revents; });
    }

  private:
    std::vector<pollfd> fds_;
};

}  // namespace lab
