#include "link.hpp"

#include <fcntl.h>

extern "C" {
#include <libxenvchan.h>
}

#include <array>
#include <cstring>

namespace lab {
namespace {

constexpr std::size_t ring_size = std::size_t{64} * 1024;

class SerialLink final : public Link {
  public:
    explicit SerialLink(Fd port) : port_(std::move(port)) {}

    void watch(Poller& poller) const override {
        poller.add(port_.get(), has_output() ? POLLIN | POLLOUT : POLLIN);
    }

  private:
    static ssize_t outcome(ssize_t count) {
        if (count > 0) return count;
        return count < 0 && errno == EAGAIN ? 0 : -1;
    }
    bool woken(const Poller& poller) override { return poller.ready(port_.get()); }
    ssize_t read_some(std::span<char> buffer) override {
        return outcome(read(port_.get(), buffer.data(), buffer.size()));
    }
    ssize_t write_some(std::span<const char> bytes) override {
        return outcome(write(port_.get(), bytes.data(), bytes.size()));
    }

    Fd port_;
};

class VchanLink final : public Link {
  public:
    explicit VchanLink(libxenvchan* channel) : channel_(channel, libxenvchan_close) {
        channel->blocking = 0;
        require(fcntl(events(), F_SETFL, O_NONBLOCK) == 0, "fcntl");
        // The other end signals only when asked to, and this asks.
        libxenvchan_data_ready(channel);
    }

    void watch(Poller& poller) const override { poller.add(events(), POLLIN); }

  private:
    int events() const { return libxenvchan_fd_for_select(channel_.get()); }
    bool woken(const Poller& poller) override {
        return poller.ready(events()) && libxenvchan_wait(channel_.get()) == 0;
    }
    ssize_t read_some(std::span<char> buffer) override {
        return libxenvchan_read(channel_.get(), buffer.data(), buffer.size());
    }
    ssize_t write_some(std::span<const char> bytes) override {
        return libxenvchan_write(channel_.get(), bytes.data(), bytes.size());
    }

    std::unique_ptr<libxenvchan, decltype(&libxenvchan_close)> channel_;
};

}  // namespace

std::vector<Frame> Link::receive(const Poller& poller) {
    std::vector<Frame> frames;
    if (!woken(poller)) return frames;

    static std::array<char, ring_size> buffer;
    ssize_t count = 0;
    while ((count = read_some(buffer)) > 0) inbox_.append(buffer.data(), count);
    if (count < 0) broken_ = true;

    std::size_t used = 0;
    Header header{};
    while (inbox_.size() - used >= sizeof header) {
        std::memcpy(&header, inbox_.data() + used, sizeof header);
        if (inbox_.size() - used - sizeof header < header.length) break;
        used += sizeof header;
        frames.push_back(
            {header.session, header.node, header.kind, inbox_.substr(used, header.length)});
        used += header.length;
    }
    inbox_.erase(0, used);
    return frames;
}

void Link::send(const Frame& frame) {
    const Header header{frame.session, frame.node, frame.kind,
                        static_cast<std::uint32_t>(frame.payload.size())};
    outbox_.append(reinterpret_cast<const char*>(&header), sizeof header).append(frame.payload);
}

void Link::flush() {
    std::span<const char> rest = outbox_;
    while (!rest.empty()) {
        const ssize_t count = write_some(rest);
        if (count < 0) broken_ = true;
        if (count <= 0) break;
        rest = rest.subspan(count);
    }
    outbox_.erase(0, outbox_.size() - rest.size());
}

std::unique_ptr<Link> open_serial_port(const char* path) {
    Fd port(open(path, O_RDWR | O_NONBLOCK | O_CLOEXEC));
    require(static_cast<bool>(port), path);
    return std::make_unique<SerialLink>(std::move(port));
}

std::unique_ptr<Link> offer_vchan(const std::string& xenstore_path) {
    auto* channel =
        libxenvchan_server_init(nullptr, 0, xenstore_path.c_str(), ring_size, ring_size);
    require(channel != nullptr, "libxenvchan_server_init");
    return std::make_unique<VchanLink>(channel);
}

std::unique_ptr<Link> join_vchan(int domain, const std::string& xenstore_path) {
    auto* channel = libxenvchan_client_init(nullptr, domain, xenstore_path.c_str());
    return channel ? std::make_unique<VchanLink>(channel) : nullptr;
}

}  // namespace lab
