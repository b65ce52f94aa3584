// SPDX-License-Identifier: GPL-2.0-or-later
#include "operator/admin_server.hpp"

#include "operator/limits.hpp"

namespace circuit::control {

AdminServer::AdminServer(EventLoop& loop, Switchboard& switchboard, const OperatorStatus& status)
    : loop_(loop),
      switchboard_(switchboard),
      status_(status),
      usage_timer_(loop, [this] { usage_round_ = Round::overdue; }) {}

Result<> AdminServer::start(Fd listener) {
    listener_ = std::move(listener);
    auto watch = loop_.watch(listener_.get(), EPOLLIN, [this](std::uint32_t) { accept(); });
    if (!watch) return error_of(watch);
    listener_watch_ = std::move(*watch);
    return {};
}

void AdminServer::accept() {
    auto socket = accept_privileged(listener_);
    if (!socket || clients_.size() >= limits::admin_clients) return;
    Client& client = clients_.emplace_back(loop_, std::move(*socket));
    auto watch = loop_.watch(client.stream.fd(), EPOLLIN, [this, &client](std::uint32_t) {
        if (client.stage == Stage::reading) return read(client);
        if (client.stage == Stage::writing) return write(client);
        client.stage = Stage::done;  // It hung up while it waited.
    });
    if (!watch) return clients_.pop_back();
    client.watch = std::move(*watch);
    client.deadline.start(limits::admin_client_time);
}

void AdminServer::read(Client& client) {
    // With room to spare, since closing with input unread would reset the client.
    std::array<std::uint8_t, 16 * limits::admin_request_bytes> buffer;
    const auto count = client.stream.read(buffer);
    std::string& request = client.untrusted_request;
    if (count) request.append(buffer.begin(), buffer.begin() + *count);
    const std::size_t end = request.find('\n');
    if (count && end == std::string::npos && request.size() < limits::admin_request_bytes) return;

    const auto command = parse_request(std::string_view(request).substr(0, end));
    if (!command) return answer(client, command.error());
    if (*command != Command::circuits) {
        return answer(client, reply_to(*command, switchboard_, status_, loop_.now()));
    }
    client.stage = client.watch.set_events(0) ? Stage::awaiting_usage : Stage::done;
    if (usage_round_ != Round::none) return;
    usage_round_ = Round::open;
    switchboard_.request_usage();
    usage_timer_.start(limits::usage_time);
}

void AdminServer::answer(Client& client, const std::string& reply) {
    client.reply.push({reinterpret_cast<const std::uint8_t*>(reply.data()), reply.size()});
    client.stage = client.watch.set_events(EPOLLOUT) ? Stage::writing : Stage::done;
}

void AdminServer::write(Client& client) {
    const auto count = client.stream.write(client.reply.front());
    if (count) client.reply.pop(*count);
    if (!count || client.reply.empty()) client.stage = Stage::done;
}

void AdminServer::settle() {
    if (usage_round_ == Round::overdue ||
        (usage_round_ == Round::open && switchboard_.usage_complete())) {
        usage_round_ = Round::none;
        usage_timer_.cancel();
        const std::string reply = reply_to(Command::circuits, switchboard_, status_, loop_.now());
        for (Client& client : clients_) {
            if (client.stage == Stage::awaiting_usage) answer(client, reply);
        }
    }
    clients_.remove_if([](const Client& client) { return client.stage == Stage::done; });
}

}  // namespace circuit::control
