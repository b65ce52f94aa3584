// SPDX-License-Identifier: GPL-2.0-or-later
// Plays a guest's module from user space, honestly, so that a test can add one mistake.
#pragma once

#include <circuit/bell.h>
#include <circuit/message.h>
#include <circuit/ring.h>

#include <optional>
#include <string>

extern "C" {
#include <libxenvchan.h>
}

namespace rogue {

template <typename Message>
Message blank(circuit_message_type type) {
    Message message{};
    message.header = {static_cast<__u16>(type), sizeof(Message), 0};
    return message;
}

circuit_endpoint endpoint(const std::string& address, __u16 port);

// Failures throw. Xen's drivers release everything when the process ends.
class Peer {
  public:
    // Opens a control channel and greets the operator.
    Peer();

    void call(const circuit_endpoint& source, const circuit_endpoint& destination);
    // Follows a call until the callee has accepted it, and returns the OPEN that is now due.
    circuit_msg_open await_accept();

    template <typename Message>
    void tell_operator(const Message& message) {
        write_control(&message, sizeof message);
    }

    template <typename Message>
    void tell_callee(const Message& message) {
        circuit_buffer_put(&out_.buffer, out_.position, &message, sizeof message);
        circuit_ring_publish(&out_, sizeof message);
        ring(CIRCUIT_BELL_MESSAGES);
    }

    void ring(__u32 bell);
    void ring_circuit() { ring(callee_bell_); }
    [[nodiscard]] circuit_control& control() const { return *control_; }
    [[nodiscard]] circuit_link_control& link() const { return *link_; }

    // What the others did about us: "channel closed", "link down", "circuit reset" or "rejected".
    std::string await_consequence();

  private:
    void write_control(const void* bytes, std::size_t length);
    std::optional<circuit_message> from_operator();
    std::optional<circuit_message> from_callee();
    void create_link(const circuit_msg_link& request);
    __u8* share(__u32* refs, int count);

    libxenvchan* channel_ = nullptr;
    xengntshr_handle* grants_ = xengntshr_open(nullptr, 0);
    xenevtchn_handle* events_ = xenevtchn_open(nullptr, 0);
    __u16 callee_domain_ = 0;
    __u32 port_ = 0;
    __u32 callee_bell_ = 0;
    circuit_link_control* link_ = nullptr;
    circuit_control* control_ = nullptr;
    circuit_bells bells_{};
    circuit_ring out_{};
    circuit_ring in_{};
};

}  // namespace rogue
