// SPDX-License-Identifier: GPL-2.0-or-later
// Which of a link's circuits goes next, and whether its guest's signals are heard now.
#pragma once

#include <functional>

#include "proxy/circuit/context.hpp"
#include "proxy/link/bell_line.hpp"
#include "proxy/vm/vm_resources.hpp"

namespace circuit::proxy {

class Scheduler {
  public:
    using Turn = std::function<void(std::uint32_t bell)>;

    Scheduler(LinkId id, Context& context, VmResources& resources)
        : id_(id), context_(context), resources_(resources) {}

    // These three are those of CircuitLink.
    [[nodiscard]] bool may_transfer(std::uint32_t bell);
    [[nodiscard]] bool may_ask_again(std::uint32_t bell);
    void count_asking_again(Duration time);

    void wake(std::uint32_t bell) { run_queue_.wake(bell); }
    void forget(std::uint32_t bell) { run_queue_.forget(bell); }
    // Gives turns for one slice. A bell may have no circuit any longer. Returns true if work is
    // left.
    [[nodiscard]] bool serve(const Turn& turn);
    void set_bandwidth(std::uint64_t rate);

    // While it does not, its circuits are still served for the host's events.
    [[nodiscard]] bool hears_guest() const { return !deaf_timer_.is_running(); }
    void count_link_turn(Duration time, std::size_t open_circuits);

  private:
    [[nodiscard]] bool has_rested() const { return !resting_.empty() && !rest_timer_.is_running(); }
    // Returns true if more could go at once.
    [[nodiscard]] bool serve_throttled(const Turn& turn);
    // Charges `time`. True if the work that took it should now wait.
    [[nodiscard]] bool is_excess(Budget& budget, Duration time, ProxyLimit limit);

    LinkId id_;
    Context& context_;
    VmResources& resources_;
    FairQueue<std::uint32_t> run_queue_;
    BellLine throttled_;
    std::uint32_t first_in_line_ = CIRCUIT_BELL_MESSAGES;
    BellLine resting_;
    Timer bandwidth_timer_{context_.loop(), [this] { context_.wake(id_); }};
    Timer rest_timer_{context_.loop(), [this] { context_.wake(id_); }};
    Timer deaf_timer_{context_.loop(), [this] { context_.wake(id_); }};
};

}  // namespace circuit::proxy
