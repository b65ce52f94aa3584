// SPDX-License-Identifier: GPL-2.0-or-later
#include "pipe.hpp"

extern "C" {
#include <libxenvchan.h>
}

#include <cstdint>
#include <cstring>

#include <circuit/circuit.hpp>

#include "system.hpp"

namespace bench {
namespace {

constexpr std::size_t word = sizeof(std::uint64_t);
volatile std::uint64_t checksum;

void fill(std::span<std::byte> bytes) {
    std::uint64_t next = checksum;
    std::size_t at = 0;
#pragma GCC unroll 8
    for (; at + word <= bytes.size(); at += word, ++next)
        std::memcpy(bytes.data() + at, &next, word);
    for (; at < bytes.size(); ++at) bytes[at] = std::byte(next);
}

void add_up(std::span<const std::byte> bytes) {
    std::uint64_t sum = 0;
    std::size_t at = 0;
#pragma GCC unroll 8
    for (; at + word <= bytes.size(); at += word) {
        std::uint64_t value = 0;
        std::memcpy(&value, bytes.data() + at, word);
        sum += value;
    }
    for (; at < bytes.size(); ++at) sum += std::to_integer<std::uint64_t>(bytes[at]);
    checksum = sum;
}

class CopyingPipe : public Pipe {
  public:
    void send(std::size_t length) final {
        const auto bytes = std::span(buffer_).first(length);
        if (touches) fill(bytes);
        write(bytes);
    }
    std::size_t receive() final {
        const std::size_t length = read(buffer_);
        if (touches) add_up(std::span(buffer_).first(length));
        return length;
    }

  private:
    virtual void write(std::span<const std::byte> bytes) = 0;
    virtual std::size_t read(std::span<std::byte> room) = 0;

    std::vector<std::byte> buffer_{piece};
};

class SocketPipe final : public CopyingPipe {
  public:
    explicit SocketPipe(int socket) : socket_(socket) {}

  private:
    void write(std::span<const std::byte> bytes) override {
        checked(::send(socket_, bytes.data(), bytes.size(), 0), "send");
    }
    std::size_t read(std::span<std::byte> room) override {
        return checked(recv(socket_, room.data(), room.size(), 0), "recv");
    }

    int socket_;
};

class VchanPipe final : public CopyingPipe {
  public:
    explicit VchanPipe(libxenvchan* channel) : channel_(channel, libxenvchan_close) {
        checked(channel == nullptr ? -1 : 0, "cannot set up the vchan");
        channel->blocking = true;
    }

  private:
    void write(std::span<const std::byte> bytes) override {
        checked(libxenvchan_write(channel_.get(), bytes.data(), bytes.size()), "vchan");
    }
    std::size_t read(std::span<std::byte> room) override {
        return std::max(libxenvchan_read(channel_.get(), room.data(), room.size()), 0);
    }

    std::unique_ptr<libxenvchan, decltype(&libxenvchan_close)> channel_;
};

class MappedPipe final : public Pipe {
  public:
    explicit MappedPipe(circuit::Mapping mapping) : mapping_(std::move(mapping)) {}

    void send(std::size_t length) override {
        const auto room = mapping_.reserve(length).first(length);
        if (touches) fill(room);
        mapping_.commit(length);
    }
    std::size_t receive() override {
        auto input = mapping_.peek();
        if (input.empty()) return 0;
        input = input.first(std::min(input.size(), piece));
        if (touches) add_up(input);
        mapping_.consume(input.size());
        return input.size();
    }

  private:
    circuit::Mapping mapping_;
};

std::unique_ptr<Pipe> over_socket(const std::string& kind, int socket) {
    if (!kind.starts_with("mapped-")) return std::make_unique<SocketPipe>(socket);
    std::error_code why_not;
    auto mapping = circuit::Mapping::of(socket, why_not);
    if (!mapping) throw std::system_error(why_not, "cannot map the socket");
    return std::make_unique<MappedPipe>(std::move(*mapping));
}

std::string vchan_path(int port) { return "data/bench-" + std::to_string(port); }

}  // namespace

std::unique_ptr<Pipe> open_server(const std::string& kind, const std::string& peer, int port) {
    if (kind == "vchan") {
        constexpr std::size_t ring = std::size_t{1} << 20;
        auto pipe = std::make_unique<VchanPipe>(libxenvchan_server_init(
            nullptr, std::stoi(peer), vchan_path(port).c_str(), ring, ring));
        say_ready();
        return pipe;
    }
    if (kind.ends_with("tcp")) {
        return over_socket(kind,
                           checked(accept(serving(SOCK_STREAM, port), nullptr, nullptr), "accept"));
    }
    const int socket = serving(SOCK_DGRAM, port);
    sockaddr client{};
    socklen_t size = sizeof(client);
    checked(recvfrom(socket, nullptr, 0, MSG_PEEK, &client, &size), "recvfrom");
    checked(connect(socket, &client, size), "connect");
    return over_socket(kind, socket);
}

std::unique_ptr<Pipe> open_client(const std::string& kind, const std::string& peer, int port) {
    if (kind == "vchan") {
        const std::string path = "/local/domain/" + peer + '/' + vchan_path(port);
        return std::make_unique<VchanPipe>(
            libxenvchan_client_init(nullptr, std::stoi(peer), path.c_str()));
    }
    return over_socket(kind,
                       connected(kind.ends_with("tcp") ? SOCK_STREAM : SOCK_DGRAM, {peer, port}));
}

}  // namespace bench
