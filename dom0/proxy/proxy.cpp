// SPDX-License-Identifier: GPL-2.0-or-later
#include "proxy/proxy.hpp"

#include <algorithm>

#include <fmt/core.h>

#include "common/log.hpp"
#include "common/unix_socket.hpp"

namespace circuit::proxy {

Dialer dial_socket(std::string path) {
    return [path = std::move(path)]() -> Result<std::unique_ptr<Stream>> {
        auto socket = connect_unix(path);
        if (!socket) return error_of(socket);
        return std::make_unique<SocketStream>(std::move(*socket));
    };
}

Proxy::Proxy(EventLoop& loop, const Limits& limits, Dialer dial, DomainOpener open_domain,
             std::unique_ptr<Table> table)
    : loop_(loop),
      limits_(limits),
      dial_(std::move(dial)),
      open_domain_(std::move(open_domain)),
      reconnect_timer_(loop, [this] { connect(); }),
      report_timer_(loop, [this] { flush_due_ = true; }),
      table_(std::move(table)),
      pools_(limits),
      ports_(*this),
      calls_(*this) {
    if (limits.workers != 0) {
        auto started = Workers::start(loop, limits.workers);
        if (!started) log(Level::warning, "going without workers: " + started.error().to_string());
        if (started) workers_ = std::move(*started);
    }
    connect();
}

void Proxy::connect() {
    auto stream = dial_();
    if (!stream) return disconnect(stream.error());
    // The event may mean room for what is queued.
    auto channel = Channel::open(loop_, std::move(*stream), Dialect::proxy,
                                 limits::operator_backlog, [this] { flush_due_ = true; });
    if (!channel) return disconnect(channel.error());
    channel_ = std::move(*channel);

    auto hello = make_message<circuit_msg_hello>(CIRCUIT_MSG_HELLO);
    hello.version = CIRCUIT_ABI_VERSION;
    hello.features = CIRCUIT_FEATURE_UDP | CIRCUIT_FEATURE_SHARES | feature_call_window;
    if (!must_start_afresh_) hello.features |= CIRCUIT_FEATURE_RESUME;
    channel_->send(bytes_of(hello));
    send_host();
}

void Proxy::set_host(const Host& host) {
    std::vector<HostAddress> list;
    for (const Address& address : host.addresses) {
        if (list.size() < host_addresses_max)
            list.push_back({address.bytes(), HostAddressKind::own});
    }
    if (list.size() < host.addresses.size() && log_.allows("addresses", loop_.now())) {
        log(Level::warning,
            fmt::format("the policy takes only {} of this machine's addresses for the host's",
                        list.size()));
    }
    for (const Address& address : host.resolvers)
        list.push_back({address.bytes(), HostAddressKind::resolver});
    const auto is_same = [](const HostAddress& a, const HostAddress& b) {
        return a.address == b.address && a.kind == b.kind;
    };
    if (std::ranges::equal(list, host_, is_same)) return;
    host_ = std::move(list);
    if (channel_) send_host();
}

void Proxy::send_host() {
    send_list(msg_host_addresses, 0, host_, [this](Bytes list) { channel_->send(list); });
    flush_due_ = true;
}

void Proxy::start_afresh(const Error& reason) {
    must_start_afresh_ = true;
    disconnect(reason);
}

// Established circuits need no operator, so they flow on, and clients wait for the next one.
void Proxy::disconnect(const Error& reason) {
    if (std::exchange(last_trouble_, reason.what) != reason.what) {
        log(Level::warning, "waiting for the operator: " + reason.to_string());
    }
    welcomed_ = false;
    channel_.reset();
    calls_.ask_again();
    next_table_ = {};
    reconnect_timer_.start(limits::reconnect_delay);
}

bool Proxy::settle() {
    if (channel_) {
        const auto received = channel_->receive([&](const Message& next) { return handle(next); });
        if (!received) disconnect(received.error());
    }
    ports_.serve();
    woken_.serve([this](LinkId id) {
        GuestLink* link = find(id);
        if (link == nullptr) return woken_.forget(id);
        const auto more = link->serve();
        if (!more) fail_link(id, more.error());
        if (more && *more) woken_.wake(id);
    });
    for (const auto socket : std::exchange(done_lingering_, {})) lingering_.erase(socket);

    if (channel_ && std::exchange(flush_due_, false)) {
        if (const auto flushed = channel_->flush(); !flushed) disconnect(flushed.error());
    }
    if (channel_) {
        if (const auto done = channel_->acknowledge(); !done) disconnect(done.error());
    }
    return !woken_.empty() || ports_.has_work() || (channel_ && channel_->has_input());
}

Result<> Proxy::handle(const Message& message) {
    if ((message.type() == CIRCUIT_MSG_WELCOME) == welcomed_) {
        return violation("WELCOME must be the first message, and come only once");
    }
    switch (message.type()) {
        case CIRCUIT_MSG_WELCOME:
            return on_welcome(message.as<circuit_msg_hello>());
        case CIRCUIT_MSG_LINK_ATTACH: {
            const auto link = message.as<circuit_msg_link>();
            if (const auto attached = attach(link); !attached) fail_link(link.id, attached.error());
            break;
        }
        case CIRCUIT_MSG_LINK_DOWN:
            drop_link(message.as<circuit_msg_status>().id);
            break;
        case CIRCUIT_MSG_INTRODUCE: {
            const auto introduction = message.as_extended<TransportSetup>();
            if (GuestLink* link = find(introduction.setup.link)) link->introduce(introduction);
            break;
        }
        case CIRCUIT_MSG_ROUTE:
            on_route(message.as_extended<TransportSetup>());
            break;
        case CIRCUIT_MSG_REJECT:
            calls_.take(message.as<circuit_msg_status>().id);
            break;
        case CIRCUIT_MSG_KILL:
            for (auto& [id, link] : links_) link->kill(message.as<circuit_msg_status>().id);
            break;
        case CIRCUIT_MSG_USAGE_REQUEST:
            report_usage(message.as<circuit_msg_status>().id);
            break;
        case msg_flow_verdict: {
            const auto answer = message.as<FlowMessage>();
            questions_.on_verdict(answer);
            if (GuestLink* link = find(answer.link)) link->on_verdict(answer);
            break;
        }
        case msg_others_waiting:
            if (GuestLink* link = find(message.as<circuit_msg_status>().id))
                link->on_others_waiting();
            break;
        case msg_flows_stale:
            for (auto& [id, link] : links_) link->expire_verdicts();
            break;
        case msg_link_facts: {
            const auto facts = message.as<LinkFacts>();
            if (GuestLink* link = find(facts.link)) link->set_facts(facts);
            break;
        }
        case msg_dns_noted: {
            const auto noted = message.as<DnsNoted>();
            questions_.on_dns_noted(noted);
            if (GuestLink* link = find(noted.link)) link->on_dns_noted(noted.id);
            break;
        }
        case msg_port_open: {
            const auto port = message.as<PortMessage>();
            const auto opened = ports_.open(port);
            tell(bytes_of(make_status(msg_port_result, port.id, opened ? 0 : opened.error().code)));
            break;
        }
        case msg_port_close:
            ports_.close(message.as<circuit_msg_status>().id);
            break;
        case msg_table_vms:
        case msg_table_ports:
        case msg_table_sources:
        case msg_table_rules:
            next_table_.add(message);
            break;
        case msg_table_commit:
            commit_table(message.as<circuit_msg_status>().id);
            break;
        default:
            return violation("a message is not one for a proxy");
    }
    return {};
}

Result<> Proxy::on_welcome(const circuit_msg_hello& welcome) {
    if (welcome.error != 0) return failure("it is of another release", EPROTONOSUPPORT);
    last_trouble_ = nullptr;
    has_call_window_ = (welcome.features & feature_call_window) != 0;
    log(Level::info, "connected to the operator");
    if (!std::exchange(must_start_afresh_, false) &&
        (welcome.features & CIRCUIT_FEATURE_RESUME) != 0) {
        welcomed_ = true;
        resume();
        return {};
    }
    // Before `welcomed_`, so that nothing about the old circuits reaches the new operator.
    while (!links_.empty()) drop_link(links_.begin()->first);
    ports_.close_all();
    calls_.clear();
    welcomed_ = true;
    return {};
}

void Proxy::resume() {
    for (auto& [id, link] : links_) link->announce();
    ports_.announce();
    tell(bytes_of(make_status(CIRCUIT_MSG_RESUME_END, 0)));
    questions_.repeat([this](Bytes question) { channel_->send(question); });
    calls_.ask_again();
    // The new operator may have another policy.
    for (auto& [id, link] : links_) link->expire_verdicts();
}

Result<> Proxy::attach(const circuit_msg_link& attach) {
    std::erase_if(resources_, [&](const auto& entry) {
        return entry.second.use_count() == 1 &&
               loop_.now() > entry.second->unlinked + limits::vm_resources_time;
    });
    auto resources = resources_[attach.peer_domain];
    if (!resources)
        resources_[attach.peer_domain] = resources =
            std::make_shared<VmResources>(loop_, limits_, pools_, attach.peer_domain);

    auto domain = open_domain_(attach.peer_domain, attach.port);
    if (!domain) return error_of(domain);
    auto link = GuestLink::attach(*this, std::move(*domain), std::move(resources), attach);
    if (!link) return error_of(link);
    links_[attach.id] = std::move(*link);
    wake(attach.id);
    tell(bytes_of(make_status(CIRCUIT_MSG_LINK_READY, attach.id)));
    return {};
}

void Proxy::on_route(const TransportSetup& route) {
    auto call = calls_.take(route.setup.cookie);
    if (GuestLink* link = find(route.setup.link)) {
        link->route(route, std::move(call));
    } else if (call) {
        // This crossed our LINK_FAILED, and which VM that link led to is forgotten.
        calls_.retry(std::move(call), 0);
    }
}

void Proxy::commit_table(std::uint64_t id) {
    const TableState state = std::exchange(next_table_, {});
    Result<> done = failure("this proxy has no table", EOPNOTSUPP);
    if (state.too_large) {
        done = failure("the state is too large", E2BIG);
    } else if (table_) {
        done = table_->replace(state);
    }
    if (!done && log_.allows(done.error().what, loop_.now())) {
        log(Level::warning, "cannot program table inet circuit: " + done.error().to_string());
    }
    tell(bytes_of(make_status(msg_table_result, id, done ? 0 : done.error().code)));
}

void Proxy::report_usage(std::uint64_t id) {
    for (auto& [link_id, link] : links_) link->report_usage();
    if (const auto counters = table_ ? table_->counters() : std::vector<TableCounter>()) {
        send_list(msg_table_counters, id, *counters, [this](Bytes list) { report(list); });
    } else if (log_.allows(counters.error().what, loop_.now())) {
        log(Level::warning, "cannot read the table's counters: " + counters.error().to_string());
    }
    tell(bytes_of(make_status(CIRCUIT_MSG_USAGE_END, id)));
}

GuestLink* Proxy::find(LinkId id) {
    const auto link = links_.find(id);
    return link == links_.end() ? nullptr : link->second.get();
}

// The operator's own line about this names the VM.
void Proxy::fail_link(LinkId id, const Error& error) {
    if (log_.allows(error.what, loop_.now())) {
        log(Level::warning, fmt::format("link {} failed: {}", id, error.to_string()));
    }
    drop_link(id);
    tell(bytes_of(make_status(CIRCUIT_MSG_LINK_FAILED, id, error.code,
                              error.violation ? CIRCUIT_STATUS_VIOLATION : 0)));
}

void Proxy::drop_link(LinkId id) {
    if (GuestLink* link = find(id)) link->shut_down();
    links_.erase(id);
    woken_.forget(id);
    questions_.forget(id);
}

void Proxy::report(Bytes message) {
    if (!welcomed_) return;
    channel_->send(message);
    report_timer_.start(limits::report_delay);
}

void Proxy::tell(Bytes message) {
    questions_.note(message);
    if (!welcomed_) return;
    channel_->send(message);
    flush_due_ = true;
}

void Proxy::adopt(std::unique_ptr<LingeringSocket> socket) {
    const auto place = lingering_.insert(lingering_.end(), std::move(socket));
    (*place)->start([this, place] { done_lingering_.push_back(place); });
}

}  // namespace circuit::proxy
