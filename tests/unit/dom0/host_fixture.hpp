// SPDX-License-Identifier: GPL-2.0-or-later
// For the tests of what the proxy does on the host.
#pragma once

#include <fcntl.h>
#include <net/if.h>
#include <sched.h>
#include <sys/ioctl.h>

#include "lone_proxy.hpp"

namespace circuit::test {

using namespace std::string_literals;

// Moves the test into a network namespace of its own, with only a loopback interface. Whatever
// binds every address or a low port, or programs nftables, needs one.
class PrivateNetwork {
  public:
    PrivateNetwork() : home_(open("/proc/self/ns/net", O_RDONLY | O_CLOEXEC)) {
        if (!home_ || unshare(CLONE_NEWNET) < 0) {
            home_.reset();
            return;
        }
        ifreq loopback{};
        std::string_view("lo").copy(loopback.ifr_name, IFNAMSIZ);
        loopback.ifr_flags = IFF_UP;
        EXPECT_EQ(ioctl(Fd(socket(AF_INET, SOCK_DGRAM, 0)).get(), SIOCSIFFLAGS, &loopback), 0);
    }
    ~PrivateNetwork() { EXPECT_TRUE(!home_ || setns(home_.get(), CLONE_NEWNET) == 0); }

    explicit operator bool() const { return static_cast<bool>(home_); }

  private:
    Fd home_;
};

#define NEED_PRIVATE_NETWORK()    \
    const PrivateNetwork network; \
    if (!network) GTEST_SKIP() << "making a network namespace takes root"

// The proxy's end of a connection. It is in this process, among our own descriptors.
int proxy_socket_to(const Endpoint& peer) {
    for (int fd = 0; fd < FD_SETSIZE; ++fd) {
        SocketAddress address{};
        socklen_t size = sizeof(address);
        if (getpeername(fd, &address.any, &size) == 0 && endpoint_of(address.any) == peer)
            return fd;
    }
    return -1;
}

template <typename Value = int>
Value option_of(int fd, int level, int name) {
    Value value{};
    socklen_t size = sizeof(value);
    EXPECT_EQ(getsockopt(fd, level, name, &value, &size), 0);
    return value;
}

class HostTest : public LoneProxy {
  protected:
    HostTest() { limits.waiting_clients.per_vm = 2; }

    std::uint32_t open_port() {
        tell(port);
        return await(msg_port_result).error;
    }
    // Returns where clients find it.
    Endpoint share(int protocol, const char* address = "127.0.0.1", std::uint8_t flags = 0) {
        const Endpoint free =
            Socket(protocol == IPPROTO_TCP ? SOCK_STREAM : SOCK_DGRAM, at(address)).endpoint;
        ++port.id;
        port.holder = vm;
        port.guest_port = guest_port;
        port.address = free.address.bytes();
        port.port = free.port;
        port.protocol = protocol;
        port.flags = port_serving | flags;
        EXPECT_EQ(open_port(), 0U);
        return free;
    }
    static Socket client_of(const Endpoint& server, int type = SOCK_STREAM) {
        Socket client(type, at(server.address.is_v4() ? "127.0.0.9" : "::1"));
        client.connect(server);
        return client;
    }
    static Socket server_at(const Endpoint& endpoint, int protocol = 0) {
        Socket server(SOCK_STREAM, endpoint, protocol);
        EXPECT_EQ(listen(server.fd.get(), 8), 0);
        return server;
    }
    Fd accepted_by(const Socket& server) {
        Fd connection;
        run_until([&] {
            connection = Fd(accept4(server.fd.get(), nullptr, nullptr, SOCK_NONBLOCK));
            return static_cast<bool>(connection);
        });
        return connection;
    }
    CallMessage next_call() { return await<CallMessage>(CIRCUIT_MSG_CONNECT); }

    void expect_tcp_service(const Endpoint& server) {
        const Socket client = client_of(server);
        const CallMessage call = next_call();
        EXPECT_EQ(call.port, port.id);
        EXPECT_EQ(Endpoint::from_abi(call.setup.source), client.endpoint);
        EXPECT_EQ(Endpoint::from_abi(call.setup.destination), server);
        client.send("question");
        End end = put_through(call);
        EXPECT_EQ(read(end, 8), "question");
        run_until_idle();
        write(end, "answer");
        EXPECT_EQ(hear(client.fd).bytes, "answer");
    }

    // The client is connected, so it hears only an answer from the address that it used.
    End expect_udp_service(const Socket& client, const Endpoint& server) {
        client.send("one");
        client.send("two");
        const CallMessage call = next_call();
        EXPECT_EQ(call.setup.flags, CIRCUIT_SETUP_OUTSIDE);
        End end = put_through(call);
        const FlowMessage flow = judge(FlowVerdict::accept);
        EXPECT_EQ(flow.flags, flow_inbound);
        EXPECT_EQ(flow.port, port.id);
        EXPECT_EQ(Endpoint::from_abi(flow.local), server);
        EXPECT_EQ(read_datagram(end), std::pair(client.endpoint, "one"s));
        EXPECT_EQ(read_datagram(end).second, "two");
        write_datagram(end, client.endpoint, "answer");
        EXPECT_EQ(hear(client.fd).bytes, "answer");
        EXPECT_EQ(count(msg_flow_query), 0U);
        return end;
    }

    PortMessage port = make_message<PortMessage>(msg_port_open);
};

}  // namespace circuit::test
