// SPDX-License-Identifier: GPL-2.0-or-later
#include "peer.hpp"

#include <arpa/inet.h>
#include <unistd.h>

#include <array>
#include <chrono>
#include <stdexcept>
#include <thread>

extern "C" {
#include <xenstore.h>
}

namespace rogue {
namespace {

using namespace std::chrono_literals;

constexpr std::size_t kControlRing = 16384;
constexpr __u64 kNonce = 0x1122334455667788;

void require(bool holds, const char* what) {
    if (!holds) throw std::runtime_error(what);
}

// Polling spares this tool the wake-up protocol, which is not what it tests.
template <typename Step>
void repeat_until(const char* what, Step step) {
    const auto deadline = std::chrono::steady_clock::now() + 60s;
    while (!step()) {
        require(std::chrono::steady_clock::now() < deadline, what);
        std::this_thread::sleep_for(10ms);
    }
}

}  // namespace

circuit_endpoint endpoint(const std::string& address, __u16 port) {
    circuit_endpoint result{{}, port, 0};
    require(inet_pton(AF_INET6, ("::ffff:" + address).c_str(), result.address) == 1,
            "not an IPv4 address");
    return result;
}

Peer::Peer() {
    const std::string epoch = std::to_string(getpid());
    const std::string folder = CIRCUIT_XENSTORE_ROOT "/" + epoch;
    channel_ = libxenvchan_server_init(nullptr, 0, folder.c_str(), kControlRing, kControlRing);
    xs_handle* store = xs_open(0);
    require(channel_ && store && grants_ && events_, "cannot open Xen's devices");
    channel_->blocking = 1;
    require(xs_write(store, XBT_NULL, CIRCUIT_XENSTORE_ROOT "/epoch", epoch.data(), epoch.size()),
            "cannot publish the channel");
    xs_close(store);

    auto hello = blank<circuit_msg_hello>(CIRCUIT_MSG_HELLO);
    hello.version = CIRCUIT_ABI_VERSION;
    tell_operator(hello);
    repeat_until("no CONFIG", [&] {
        const auto message = from_operator();
        return message && message->header.type == CIRCUIT_MSG_CONFIG;
    });
}

void Peer::write_control(const void* bytes, std::size_t length) {
    require(libxenvchan_send(channel_, bytes, length) > 0, "cannot write to the operator");
}

std::optional<circuit_message> Peer::from_operator() {
    circuit_message message{};
    if (libxenvchan_data_ready(channel_) < static_cast<int>(sizeof message.header)) return {};
    std::array<char, CIRCUIT_MESSAGE_MAX> bytes{};
    libxenvchan_recv(channel_, bytes.data(), sizeof message.header);
    memcpy(&message, bytes.data(), sizeof message.header);
    require(circuit_header_valid(&message.header), "a malformed message from the operator");
    libxenvchan_recv(channel_, bytes.data() + sizeof message.header,
                     message.header.length - sizeof message.header);
    memcpy(&message, bytes.data(), sizeof message);
    return message;
}

std::optional<circuit_message> Peer::from_callee() {
    if (!link_ || circuit_ring_readable(&in_) <= 0) return {};
    circuit_message message{};
    circuit_buffer_get(&in_.buffer, in_.position, &message, sizeof message);
    circuit_ring_consume(&in_, message.header.length);
    return message;
}

__u8* Peer::share(__u32* refs, int count) {
    void* pages = xengntshr_share_pages(grants_, callee_domain_, count, refs, 1);
    require(pages != nullptr, "cannot share pages");
    return static_cast<__u8*>(pages);
}

void Peer::create_link(const circuit_msg_link& request) {
    circuit_msg_link offer = request;
    callee_domain_ = request.peer_domain;
    __u8* pages = share(offer.refs, CIRCUIT_LINK_PAGES);
    const auto page = [&](std::size_t number) { return pages + number * CIRCUIT_PAGE_SIZE; };
    const auto ring_of = [&](circuit_side writer) {
        const circuit_buffer buffer{page(CIRCUIT_LINK_RING_PAGE(writer)), nullptr,
                                    CIRCUIT_LINK_RING_SIZE};
        return circuit_ring{&link_->from[writer], buffer, {}, 0, 0};
    };
    link_ = reinterpret_cast<circuit_link_control*>(page(0));
    link_->nonce = kNonce;
    link_->to[CIRCUIT_MAPPER].asleep = 1;
    bells_ = {&link_->to[CIRCUIT_MAPPER],
              reinterpret_cast<circuit_link_bells*>(page(1))->to[CIRCUIT_MAPPER]};
    out_ = ring_of(CIRCUIT_OWNER);
    in_ = ring_of(CIRCUIT_MAPPER);

    const int port = xenevtchn_bind_unbound_port(events_, callee_domain_);
    require(port > 0, "cannot make an event channel");
    offer.header.type = CIRCUIT_MSG_LINK_OFFER;
    offer.port = port_ = port;
    offer.nonce = kNonce;
    tell_operator(offer);
}

void Peer::ring(__u32 bell) {
    if (circuit_bells_ring(&bells_, bell)) xenevtchn_notify(events_, port_);
}

void Peer::call(const circuit_endpoint& source, const circuit_endpoint& destination) {
    auto connect = blank<circuit_msg_setup>(CIRCUIT_MSG_CONNECT);
    connect.cookie = kNonce;
    connect.source = source;
    connect.destination = destination;
    connect.protocol = IPPROTO_TCP;
    tell_operator(connect);
}

circuit_msg_open Peer::await_accept() {
    auto open = blank<circuit_msg_open>(CIRCUIT_MSG_OPEN);
    repeat_until("no ACCEPT", [&] {
        const auto order = from_operator();
        if (order && order->header.type == CIRCUIT_MSG_LINK_CREATE) create_link(order->link);
        const auto answer = from_callee();
        if (!answer) return false;
        require(answer->header.type == CIRCUIT_MSG_ACCEPT, "the call was refused");
        open.id = answer->answer.id;
        callee_bell_ = answer->answer.bell;
        return true;
    });
    control_ = reinterpret_cast<circuit_control*>(share(open.refs, CIRCUIT_BASE_PAGES));
    control_->nonce = open.nonce = kNonce;
    open.bell = 1;
    return open;
}

std::string Peer::await_consequence() {
    std::string result;
    repeat_until("nobody minded", [&] {
        const auto order = from_operator();
        const auto word = from_callee();
        if (order && order->header.type == CIRCUIT_MSG_LINK_DOWN) {
            result = "link down";
        } else if (order && order->header.type == CIRCUIT_MSG_REJECT) {
            result = "rejected";
        } else if (word && word->header.type == CIRCUIT_MSG_CLOSE && word->status.error) {
            result = "circuit reset";
        } else if (!libxenvchan_is_open(channel_)) {
            result = "channel closed";
        }
        return !result.empty();
    });
    return result;
}

}  // namespace rogue
