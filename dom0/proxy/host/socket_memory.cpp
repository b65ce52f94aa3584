// SPDX-License-Identifier: GPL-2.0-or-later
#include "proxy/host/socket_memory.hpp"

#include <netinet/in.h>
#include <netinet/tcp.h>
#include <sys/socket.h>
#include <unistd.h>

#include <array>
#include <fstream>

#include <linux/sock_diag.h>

namespace circuit::proxy {
namespace {

// The C library's tcp_info ends before the peer's window. A kernel that lacks a field leaves it.
struct TcpFigures {
    tcp_info start{};
    std::array<std::uint8_t, 228 - sizeof(tcp_info)> between{};
    std::uint32_t peers_window = UINT32_MAX;
};

TcpFigures tcp_figures(int fd) {
    TcpFigures figures;
    socklen_t size = sizeof(figures);
    getsockopt(fd, IPPROTO_TCP, TCP_INFO, &figures, &size);
    return figures;
}

bool set_number(int fd, int name, int value) {
    return setsockopt(fd, SOL_SOCKET, name, &value, sizeof(value)) == 0;
}

}  // namespace

std::size_t usual_socket_memory() {
    std::size_t low = 0;
    std::size_t pressure = 0;
    // Only the first network namespace has the file. This is how Linux sets its default.
    if (!(std::ifstream("/proc/sys/net/ipv4/tcp_mem") >> low >> pressure)) {
        pressure = static_cast<std::size_t>(sysconf(_SC_PHYS_PAGES)) / 16;
    }
    return std::min<std::size_t>(pressure, UINT32_MAX) / 2 * getpagesize();
}

void SocketQueue::charge(std::size_t bytes) {
    held_ = bytes;
    const bool costs = bytes > limits::free_queue_bytes;
    lease_ = costs ? quota_.overdraw(bytes - limits::free_queue_bytes) : Lease();
    if (place_) quota_.charged.erase(*std::exchange(place_, std::nullopt));
    if (costs) place_ = quota_.charged.insert(quota_.charged.end(), this);
}

void SocketQueue::ask_kernel() {
    std::array<std::uint32_t, SK_MEMINFO_VARS> figures{};
    socklen_t size = sizeof(figures);
    getsockopt(fd_, SOL_SOCKET, SO_MEMINFO, figures.data(), &size);
    const bool sends = kind_ == Kind::send;
    buffer_ = figures[sends ? SK_MEMINFO_SNDBUF : SK_MEMINFO_RCVBUF];
    queued_ = figures[sends ? SK_MEMINFO_WMEM_QUEUED : SK_MEMINFO_RMEM_ALLOC];
    const bool may_fill =
        kind_ == Kind::receive && (queued_ != 0 || buffer_ > limits::grown_buffer_bytes);
    charge(may_fill ? std::max(queued_, buffer_) : queued_);
}

// A sender that has been idle starts slowly again, so it does not miss the window.
void SocketQueue::look_again() {
    ask_kernel();
    const bool is_idle = !std::exchange(was_used_, false) && queued_ == 0;
    if (kind_ == Kind::receive && is_idle && held_ != 0 && quota_.is_tight())
        squeeze(limits::grown_buffer_bytes / 2);
}

void SocketQueue::measure() {
    ask_kernel();
    // Two, so that stale charges go faster than they come.
    for (int count = 0; count < 2; ++count) {
        if (quota_.charged.empty() || quota_.charged.front() == this) break;
        quota_.charged.front()->look_again();
    }
}

void SocketQueue::squeeze(std::size_t bytes) {
    if (bytes >= (own_buffer_ != 0 ? own_buffer_ : buffer_)) return relax();
    quota_.note_limit();
    const bool is_first = own_buffer_ == 0;
    if (is_first) own_buffer_ = buffer_;
    if (is_first || bytes < buffer_ - buffer_ / 8 || bytes > buffer_ + buffer_ / 8)
        set_buffer(bytes);
}

void SocketQueue::relax() {
    if (own_buffer_ == 0) return;
    set_buffer(std::exchange(own_buffer_, 0));
    // Setting a size has stopped the kernel's tuning of it.
    int locks = 0;
    socklen_t size = sizeof(locks);
    if (getsockopt(fd_, SOL_SOCKET, SO_BUF_LOCK, &locks, &size) < 0) return;
    constexpr int send_lock = 1;
    constexpr int receive_lock = 2;
    set_number(fd_, SO_BUF_LOCK, locks & ~(kind_ == Kind::send ? send_lock : receive_lock));
}

// The kernel doubles the number. Without privilege it also caps it.
void SocketQueue::set_buffer(std::size_t bytes) {
    const bool sends = kind_ == Kind::send;
    const int half = static_cast<int>(bytes / 2);
    if (!set_number(fd_, sends ? SO_SNDBUFFORCE : SO_RCVBUFFORCE, half)) {
        set_number(fd_, sends ? SO_SNDBUF : SO_RCVBUF, half);
    }
    ask_kernel();
}

std::size_t SocketQueue::fair_part() const { return quota_.room() / 8; }

std::size_t SendQueue::admit(std::size_t wanted) {
    if (held() + wanted <= limits::free_queue_bytes) return wanted;
    if (quota().is_tight()) {
        unmeasured_ = 0;
        measure();
    }
    if (!quota().is_tight()) {
        relax();
        return wanted;
    }
    // What is beyond the peer's window would only lie here.
    const std::size_t window = tcp_figures(fd()).peers_window;
    squeeze(limits::free_queue_bytes + std::min(window, fair_part()));
    return std::min(wanted, buffer() - std::min(buffer(), held()));
}

void SendQueue::on_sent(std::size_t bytes) {
    unmeasured_ += bytes;
    if (unmeasured_ < limits::unmeasured_bytes) return charge(held() + bytes);
    unmeasured_ = 0;
    measure();
}

std::size_t SendQueue::excess() {
    if (held() > limits::free_queue_bytes) measure();
    return held() - std::min(held(), limits::free_queue_bytes);
}

void ReceiveQueue::after_turn(std::uint64_t received, bool backlog) {
    if (std::exchange(received_, received) != received) note_use();
    if (received < next_look_ && (!backlog || held() != 0)) return;
    measure();
    if (quota().is_tight()) {
        // A sender waits for a timer if the window has no room for whole segments.
        const std::size_t least = std::max<std::size_t>(
            2 * limits::free_queue_bytes, std::size_t{4} * tcp_figures(fd()).start.tcpi_rcv_mss);
        // A reader earns its buffer by reading.
        const std::size_t earned = std::max(least, std::min(fair_part(), received / 16));
        // The peer has been promised about half of the free part. What it sends into a window that
        // was taken back is dropped, and comes again only after a timer.
        const std::size_t unused = buffer() - std::min(buffer(), queued());
        const bool keeps_promise = unused > buffer() / 8 && !quota().is_overrun();
        squeeze(keeps_promise ? std::max(earned, buffer() - unused / 3) : earned);
    } else {
        relax();
    }
    next_look_ = received + buffer();
}

void DatagramQueue::on_backlog() {
    measure();
    if (quota().is_tight()) {
        squeeze(limits::free_queue_bytes + fair_part());
    } else {
        relax();
    }
}

}  // namespace circuit::proxy
