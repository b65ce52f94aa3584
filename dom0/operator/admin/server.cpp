// SPDX-License-Identifier: GPL-2.0-or-later
#include "operator/admin/server.hpp"

#include <sys/socket.h>

#include <algorithm>

#include "circuit/policy/text.hpp"
#include "operator/admin/access.hpp"
#include "operator/model/limits.hpp"

namespace circuit::control {

AdminServer::AdminServer(EventLoop& loop, Core& core, const OperatorStatus& status,
                         std::function<void()> reload)
    : loop_(loop),
      core_(core),
      status_(status),
      reload_(std::move(reload)),
      usage_timer_(loop, [this] { usage_round_ = Round::overdue; }) {}

Result<> AdminServer::start(Fd listener) {
    listener_ = std::move(listener);
    auto watch = loop_.watch(listener_.get(), EPOLLIN, [this](std::uint32_t) { accept(); });
    if (!watch) return error_of(watch);
    listener_watch_ = std::move(*watch);
    return {};
}

void AdminServer::accept() {
    Fd socket(accept4(listener_.get(), nullptr, nullptr, SOCK_NONBLOCK | SOCK_CLOEXEC));
    if (!socket || clients_.size() >= limits::admin_clients) return;
    const auto credentials = peer_credentials(socket);
    if (!credentials) return;
    // The group is looked up only if need be, since that can mean asking a server.
    if (!may_administer(*credentials, geteuid(), std::nullopt) &&
        !may_administer(*credentials, geteuid(), find_admin_group())) {
        return;
    }
    Client& client = clients_.emplace_back(loop_, std::move(socket));
    auto watch = loop_.watch(client.stream.fd(), EPOLLIN, [this, &client](std::uint32_t) {
        if (client.stage == Stage::reading) return read(client);
        if (!client.reply.empty()) return write(client);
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

    auto parsed = parse_request(std::string_view(request).substr(0, end));
    if (!parsed) return answer(client, parsed.error());
    client.request = std::move(*parsed);
    serve(client);
}

void AdminServer::serve(Client& client) {
    const Request& request = client.request;
    if (request.command == Command::kill) return answer(client, kill(request));
    if (request.follow) return follow(client);
    if (request.command == Command::circuits ||
        (request.command == Command::policy_show && core_.has_table_counters())) {
        return await_usage(client);
    }
    if (request.command == Command::policy_reload) reload_();
    answer(client, reply_to(request, core_, status_, loop_.now()));
}

void AdminServer::await_usage(Client& client) {
    client.stage = client.watch.set_events(0) ? Stage::awaiting_usage : Stage::done;
    if (usage_round_ != Round::none) return;
    usage_round_ = Round::open;
    core_.request_usage();
    usage_timer_.start(limits::usage_time);
}

// Followers never time out, so they must leave room for other clients.
void AdminServer::follow(Client& client) {
    const std::size_t followers =
        std::count_if(clients_.begin(), clients_.end(),
                      [](const Client& other) { return other.stage == Stage::following; });
    if (followers >= limits::admin_followers) {
        return answer(client, error_reply("busy", "too many clients follow the events; end one"));
    }
    client.deadline.cancel();
    client.last_event = core_.events().last_sequence();
    answer(client, events_reply(core_.events(), 0), Stage::following);
}

std::string AdminServer::kill(const Request& request) {
    if (request.id) {
        const std::size_t killed = core_.kill_circuits(
            [&](const Circuit& circuit) { return circuit.number == request.id; });
        if (killed != 0) return kill_reply(killed);
        return error_reply("not-found",
                           "no open circuit has the id " + std::to_string(*request.id));
    }
    const auto vm = core_.directory().named(request.vm);
    if (!vm) return error_reply("not-found", "no running VM is named " + policy::quote(request.vm));
    return kill_reply(core_.kill_circuits(
        [&](const Circuit& circuit) { return circuit.caller == vm || circuit.callee == vm; }));
}

void AdminServer::answer(Client& client, const std::string& reply, Stage next) {
    client.reply.push({reinterpret_cast<const std::uint8_t*>(reply.data()), reply.size()});
    client.stage = client.watch.set_events(EPOLLOUT) ? next : Stage::done;
}

void AdminServer::write(Client& client) {
    const auto count = client.stream.write(client.reply.front());
    if (count) client.reply.pop(*count);
    if (count && !client.reply.empty()) return;
    if (!count || client.stage != Stage::following || !client.watch.set_events(0)) {
        client.stage = Stage::done;
    }
}

void AdminServer::settle() {
    const bool have_usage =
        usage_round_ == Round::overdue || (usage_round_ == Round::open && core_.usage_complete());
    if (have_usage) {
        usage_round_ = Round::none;
        usage_timer_.cancel();
    }
    const EventLog& events = core_.events();
    for (Client& client : clients_) {
        if (client.stage == Stage::awaiting_usage && have_usage) {
            answer(client, reply_to(client.request, core_, status_, loop_.now()));
        }
        if (client.stage != Stage::following || client.last_event == events.last_sequence())
            continue;
        const std::uint64_t after = std::exchange(client.last_event, events.last_sequence());
        answer(client, events_reply(events, after), Stage::following);
        if (client.reply.size() > limits::follower_backlog) client.stage = Stage::done;
    }
    clients_.remove_if([](const Client& client) { return client.stage == Stage::done; });
}

}  // namespace circuit::control
