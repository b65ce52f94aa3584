// Frames over a byte stream: virtio-serial between the host and dom0, a vchan from there on.
#pragma once

#include <memory>
#include <span>
#include <string>
#include <vector>

#include "frame.hpp"
#include "poller.hpp"

namespace lab {

class Link {
  public:
    virtual ~Link() = default;

    virtual void watch(Poller& poller) const = 0;
    std::vector<Frame> receive(const Poller& poller);
    // Only queues, so that the frames of one round share a wake-up.
    void send(const Frame& frame);
    void flush();
    bool broken() const { return broken_; }

  protected:
    bool has_output() const { return !outbox_.empty(); }

  private:
    virtual bool woken(const Poller& poller) = 0;
    // Both return the bytes moved, 0 when they would block, or -1 when the stream has ended.
    virtual ssize_t read_some(std::span<char> buffer) = 0;
    virtual ssize_t write_some(std::span<const char> bytes) = 0;

    std::string inbox_;
    std::string outbox_;
    bool broken_ = false;
};

std::unique_ptr<Link> open_serial_port(const char* path);
// In a guest: offers a vchan to dom0.
std::unique_ptr<Link> offer_vchan(const std::string& xenstore_path);
// In dom0: takes up a guest's offer, or returns nothing if there is none.
std::unique_ptr<Link> join_vchan(int domain, const std::string& xenstore_path);

}  // namespace lab
