// SPDX-License-Identifier: GPL-2.0-or-later
#include "proxy/tcp/lingering_socket.hpp"

namespace circuit::proxy {
namespace {

constexpr std::uint32_t lingering_events = EPOLLOUT | EPOLLET;
// Once the socket has every byte: about as long as Linux keeps a closed one that gets no window.
constexpr int idle_checks_when_shut = 4;

}  // namespace

LingeringSocket::LingeringSocket(Context& context, Charges charges, TcpSocket socket,
                                 std::unique_ptr<TcpQueues> queues, std::vector<std::uint8_t> rest)
    : context_(context),
      charges_(std::move(charges)),
      socket_(std::move(socket)),
      queues_(std::move(queues)),
      timer_(context.loop(), [this] { check_progress(); }),
      rest_(std::move(rest)) {}

LingeringSocket::~LingeringSocket() {
    watch_.reset();
    if (is_shut_ && !has_stalled_) socket_.close_in_order();
}

void LingeringSocket::start(std::function<void()> on_done) {
    on_done_ = std::move(on_done);
    auto watch =
        context_.loop().watch(socket_.fd(), lingering_events, [this](std::uint32_t) { advance(); });
    if (!watch) {
        is_shut_ = rest_.empty();
        return finish();
    }
    watch_ = std::move(*watch);
    check_progress();
}

void LingeringSocket::advance() {
    if (!is_shut_) {
        if (!send()) return finish();
        if (sent_ < rest_.size()) return;
        is_shut_ = true;
        socket_.finish_both_ways();
    }
    if (queues_->send.excess() == 0) finish();
}

Result<> LingeringSocket::send() {
    while (sent_ < rest_.size()) {
        iovec part{rest_.data() + sent_, queues_->send.admit(rest_.size() - sent_)};
        if (part.iov_len == 0) return watch_.set_events(lingering_events);
        const auto count = socket_.send({&part, 1});
        if (!count) return count.error().code == EAGAIN ? Result<>() : error_of(count);
        queues_->send.on_sent(*count);
        sent_ += *count;
    }
    return {};
}

void LingeringSocket::check_progress() {
    advance();
    if (!on_done_) return;
    const std::size_t owed = rest_.size() - sent_ + socket_.unacknowledged();
    idle_checks_ = std::exchange(owed_at_last_check_, owed) == owed ? idle_checks_ + 1 : 0;
    has_stalled_ = idle_checks_ >= (is_shut_ ? idle_checks_when_shut : 1);
    if (has_stalled_) return finish();
    timer_.start(context_.limits().drain_time);
}

void LingeringSocket::finish() {
    if (on_done_) std::exchange(on_done_, nullptr)();
}

}  // namespace circuit::proxy
