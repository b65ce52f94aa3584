// SPDX-License-Identifier: GPL-2.0-or-later
// A core whose peers and clocks are played from the input. The peers know the protocol, so
// that they get deep into it, and any of their messages can be damaged.
#pragma once

#include <deque>
#include <map>
#include <memory>
#include <string>

#include "operator/core/core.hpp"
#include "wire.hpp"

namespace circuit::fuzz {

class Board final : private control::Platform {
  public:
    // With two VMs and the proxy connected.
    explicit Board(fuzz_input* input);
    // Checks that nothing is left once the VMs have gone.
    ~Board() override;

    void take_turn();
    // A new core takes over from this state file. The peers will announce what they have.
    void restart(const std::string& state);
    // As the admin socket would.
    [[nodiscard]] std::string ask(std::string_view request);

  private:
    using PeerId = control::PeerId;

    void send(PeerId to, Bytes message) override;
    [[nodiscard]] std::size_t backlog(PeerId) const override { return backlog_; }
    [[nodiscard]] bool keeps_up_with_calls(PeerId) override { return backlog_ == 0; }
    void log(Level level, const std::string& line) override;
    [[nodiscard]] Instant now() const override;
    [[nodiscard]] control::WallTime wall_time() const override;
    [[nodiscard]] Result<> start_vm(const std::string& name) override;
    void remember(const control::SavedRecord& record) override { state_ += encode_record(record); }
    [[nodiscard]] std::uint64_t secret_number() override { return ++last_link_; }

    [[nodiscard]] PeerId pick_peer();
    [[nodiscard]] Endpoint pick_endpoint();
    [[nodiscard]] circuit_msg_setup pick_circuit();

    void say(PeerId from, const Buffer& message);
    void hang_up(PeerId id, const Error& reason);
    void greet(PeerId id);
    void answer_all(PeerId id);
    [[nodiscard]] Buffer answer_to(PeerId id, const Message& message);
    [[nodiscard]] Buffer guest_message(PeerId id);
    [[nodiscard]] Buffer proxy_message();
    [[nodiscard]] Buffer common_message();
    void change_world();
    void remove_vm(PeerId id);
    void note_announcements(PeerId id);

    fuzz_input nothing_{};
    fuzz_input* input_ = &nothing_;
    Duration elapsed_{};
    std::size_t backlog_ = 0;
    std::map<PeerId, std::deque<Buffer>> inboxes_;  // of the peers that have a channel
    std::vector<circuit_msg_setup> circuits_;
    std::vector<PortMessage> ports_;
    std::deque<std::string> starting_;
    std::map<PeerId, std::vector<Buffer>> announcements_;
    std::string state_ = control::encode_state_header("boot");
    LinkId last_link_ = 0;
    std::uint64_t last_cookie_ = 0;
    std::unique_ptr<control::Core> board_;
};

}  // namespace circuit::fuzz
