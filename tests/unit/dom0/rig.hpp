// SPDX-License-Identifier: GPL-2.0-or-later
// A real operator and a real proxy in one event loop, with a guest played by the test. A memfd
// stands for the guest's granted pages, and an eventfd for its event channel.
#pragma once

#include <deque>
#include <map>
#include <string>

#include <gmock/gmock.h>

#include "common/socket_address.hpp"
#include "operator/service.hpp"
#include "proxy/proxy.hpp"

namespace circuit::test {

using namespace std::chrono_literals;

// One of the test's own sockets, on the loopback interface.
struct Outside {
    static Outside bind(int type, const char* address = "127.0.0.1");

    Fd fd;
    Endpoint endpoint;
};

// The guest's end of a circuit.
struct GuestEnd {
    CircuitId id;
    std::uint32_t proxy_bell;
    circuit_control* control;
    proxy::RingWriter out;
    proxy::RingReader in;
};

[[nodiscard]] std::string pattern(std::size_t size);

class Rig : public testing::Test {
  protected:
    void SetUp() override;
    void TearDown() override;

    void write_policy(const std::string& text);
    // It starts VMs with the socket "launcher.sock" in `directory`, if a test puts one there.
    void start_operator();
    void connect_guest();

    // Runs both daemons until `done` holds. Throws after some seconds.
    void run_until(const std::function<bool()>& done);
    // Runs both daemons until neither has anything to do. Throws if that never happens.
    void run_until_idle();
    [[nodiscard]] std::string admin(const std::string& request);

    template <typename Body>
    void tell_operator(const Body& body) {
        channel_->send(bytes_of(body));
    }
    void tell_proxy(Bytes message);
    [[nodiscard]] bool has(std::uint16_t type) { return !inbox_[type].empty(); }
    // Waits for the next message of this type, from the operator or over the link.
    template <typename Body = circuit_msg_status>
    Body await(std::uint16_t type) {
        run_until([&] { return has(type); });
        const auto body = Message::check(inbox_[type].front(), Dialect::guest)->as<Body>();
        inbox_[type].pop_front();
        return body;
    }

    void call(const Endpoint& to, int protocol, const circuit_options& options = {});
    // Follows a call() up to OPEN.
    GuestEnd open(std::uint64_t nonce_error = 0);
    // Steps 1 and 2 of a move. Returns the new ring, of size 0 if the proxy declined.
    circuit_buffer offer_ring(GuestEnd& end, circuit_side writer, std::uint16_t pages,
                              std::uint32_t flags = 0);
    void commit_ring(const GuestEnd& end, circuit_side writer, bool declined = false);
    void resize(GuestEnd& end, circuit_side writer, std::uint16_t pages);
    void ring(std::uint32_t bell);

    // These ring, and can be rung, only as the wake-ups ask; so a lost one stalls the test.
    std::size_t write_some(GuestEnd& end, std::string_view bytes);
    std::string read_some(GuestEnd& end, std::size_t most);
    void write(GuestEnd& end, std::string_view bytes);
    std::string read(GuestEnd& end, std::size_t size);
    void finish(GuestEnd& end);
    void close(const GuestEnd& end, int error = 0);

    void await_event(const std::string& message) {
        const auto& events = service->channels().core().events();
        run_until([&] {
            return std::ranges::any_of(events.backlog(),
                                       [&](const auto& event) { return event.message == message; });
        });
    }
    [[nodiscard]] const control::Counters& counters() {
        return service->channels().core().peer(guest).counters;
    }

    proxy::Limits limits;  // for a fixture's constructor to change
    std::string directory;
    EventLoop loop = EventLoop::create().value();
    std::unique_ptr<control::Service> service;
    std::unique_ptr<proxy::Proxy> the_proxy;
    control::PeerId guest = 0;
    std::size_t mapped_pages = 0;

  private:
    class FakeDomain;

    bool step(Duration timeout);
    void serve_guest();
    void create_link(circuit_msg_link link);
    void await_bell();
    std::uint8_t* grant(std::span<std::uint32_t> refs);

    std::size_t descriptors_before_ = 0;
    Fd memory_;
    std::uint8_t* pages_ = nullptr;
    std::uint32_t granted_ = 0;
    Fd event_;
    bool notified_ = false;
    bool bell_rang_ = false;
    std::unique_ptr<Channel> channel_;
    std::optional<proxy::RingWriter> link_out_;
    std::optional<proxy::RingReader> link_in_;
    circuit_bells our_bells_{};
    circuit_bells proxy_bells_{};
    std::map<std::uint16_t, std::deque<std::vector<std::uint8_t>>> inbox_;
};

}  // namespace circuit::test
