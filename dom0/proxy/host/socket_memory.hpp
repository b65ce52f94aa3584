// SPDX-License-Identifier: GPL-2.0-or-later
// What a VM's sockets hold of the host kernel's memory. The kernel has one limit for all, at which
// it stalls and resets every program's connections.
//
// A VM's sockets size their own buffers until they hold half of its share. From then on they are
// squeezed: a stalled one to the least, and a busy one to a part of what is left.
#pragma once

#include <list>
#include <optional>

#include "proxy/base/quota.hpp"

namespace circuit::proxy {

// For each of the three kinds of queue: half of what puts the host's TCP under pressure.
[[nodiscard]] std::size_t usual_socket_memory();

class SocketQueue;

struct QueuePool : Pool {
    explicit QueuePool(std::size_t bytes) : Pool{{bytes, bytes}, ProxyLimit::socket_memory} {}

    // Queues empty without a word, so the one measured longest ago, at the front, is looked at
    // whenever another is.
    std::list<SocketQueue*> charged;
};

struct QueueQuota : Quota {
    QueueQuota(QueuePool& pool, LimitsReached& reached)
        : Quota(pool, reached), charged(pool.charged), least_(pool.allowance.in_all / 8) {}

    [[nodiscard]] std::size_t room() const { return size() - std::min(size(), held()); }
    [[nodiscard]] bool is_tight() const { return held() > size() / 2; }
    [[nodiscard]] bool is_overrun() const { return held() > size() + size() / 2; }

    std::list<SocketQueue*>& charged;

  private:
    // Others can overdraw, and that must not take all of this VM's.
    [[nodiscard]] std::size_t size() const { return std::max(most(), least_); }

    std::size_t least_;
};

// Must outlive neither its socket nor its share.
class SocketQueue {
  public:
    SocketQueue(const SocketQueue&) = delete;
    SocketQueue& operator=(const SocketQueue&) = delete;

  protected:
    enum class Kind { send, receive, datagrams };

    SocketQueue(Kind kind, int fd, QueueQuota& quota) : kind_(kind), fd_(fd), quota_(quota) {}
    ~SocketQueue() { charge(0); }

    void charge(std::size_t bytes);
    void measure();
    // Keeps the kernel's buffer within `bytes`, until relax().
    void squeeze(std::size_t bytes);
    void relax();
    // The most that a busy socket gets while the share is tight.
    [[nodiscard]] std::size_t fair_part() const;

    void note_use() { was_used_ = true; }
    [[nodiscard]] int fd() const { return fd_; }
    [[nodiscard]] QueueQuota& quota() const { return quota_; }
    [[nodiscard]] std::size_t held() const { return held_; }
    [[nodiscard]] std::size_t queued() const { return queued_; }
    [[nodiscard]] std::size_t buffer() const { return buffer_; }

  private:
    void ask_kernel();
    void look_again();
    void set_buffer(std::size_t bytes);

    Kind kind_;
    int fd_;
    QueueQuota& quota_;
    Lease lease_;
    std::optional<std::list<SocketQueue*>::iterator> place_;
    std::size_t held_ = 0;
    std::size_t queued_ = 0;  // this and the next as the kernel last said
    std::size_t buffer_ = 0;
    std::size_t own_buffer_ = 0;  // from before the squeeze; zero if there is none
    bool was_used_ = false;       // since look_again()
};

class SendQueue final : SocketQueue {
  public:
    SendQueue(int fd, QueueQuota& quota) : SocketQueue(Kind::send, fd, quota) {}

    // How many of `wanted` bytes may be sent now. If none, the socket does not poll as writable.
    [[nodiscard]] std::size_t admit(std::size_t wanted);
    void on_sent(std::size_t bytes);
    // What the socket holds, if that is more than it has for free.
    [[nodiscard]] std::size_t excess();

  private:
    std::size_t unmeasured_ = 0;
};

// Charged with its whole buffer while it has input, since a sender will fill that.
class ReceiveQueue final : SocketQueue {
  public:
    ReceiveQueue(int fd, QueueQuota& quota) : SocketQueue(Kind::receive, fd, quota) {}

    // The socket has given `received` bytes so far, and may have a `backlog` of more.
    void after_turn(std::uint64_t received, bool backlog);

  private:
    std::uint64_t received_ = 0;
    std::uint64_t next_look_ = limits::grown_buffer_bytes;
};

struct TcpQueues {
    TcpQueues(int fd, QueueQuota& sending, QueueQuota& receiving)
        : send(fd, sending), receive(fd, receiving) {}

    SendQueue send;
    ReceiveQueue receive;
};

// Lives while datagrams wait in its socket.
class DatagramQueue final : SocketQueue {
  public:
    DatagramQueue(int fd, QueueQuota& quota) : SocketQueue(Kind::datagrams, fd, quota) {}
    ~DatagramQueue() { relax(); }

    void on_backlog();
};

}  // namespace circuit::proxy
