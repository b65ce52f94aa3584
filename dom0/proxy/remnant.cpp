// SPDX-License-Identifier: GPL-2.0-or-later
#include "proxy/remnant.hpp"

namespace circuit::proxy {

Remnant::Remnant(Context& context, Dues dues, TcpSocket socket, std::vector<std::uint8_t> rest)
    : context_(context),
      dues_(std::move(dues)),
      socket_(std::move(socket)),
      timer_(context.loop(), [this] { check_progress(); }),
      rest_(std::move(rest)) {}

Remnant::~Remnant() {
    watch_.reset();
    if (sent_ == rest_.size()) socket_.close_in_order();
}

void Remnant::start(std::function<void()> on_done) {
    on_done_ = std::move(on_done);
    auto watch = context_.loop().watch(socket_.fd(), EPOLLOUT, [this](std::uint32_t) { send(); });
    if (!watch) return finish();
    watch_ = std::move(*watch);
    timer_.start(context_.limits().drain_time);
    send();
}

void Remnant::send() {
    if (sent_ < rest_.size()) {
        iovec part{rest_.data() + sent_, rest_.size() - sent_};
        const auto count = socket_.send({&part, 1});
        if (!count && count.error().code != EAGAIN) return finish();
        sent_ += count.value_or(0);
    }
    if (sent_ == rest_.size()) finish();
}

void Remnant::check_progress() {
    send();
    if (std::exchange(sent_at_last_check_, sent_) == sent_) return finish();
    timer_.start(context_.limits().drain_time);
}

void Remnant::finish() {
    if (on_done_) std::exchange(on_done_, nullptr)();
}

}  // namespace circuit::proxy
