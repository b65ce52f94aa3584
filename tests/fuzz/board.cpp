// SPDX-License-Identifier: GPL-2.0-or-later
#include "board.hpp"

#include "common/dns_answer.hpp"
#include "operator/admin/protocol.hpp"
#include "text.hpp"

namespace circuit::fuzz {
namespace {

using namespace std::literals;
using control::is_proxy;
using control::proxy_peer;

// Under every policy, nothing reaches this port.
constexpr std::uint16_t closed_port = 23;

constexpr const char* common_policy = R"(
version = 1
network = { ipv4 = "198.51.100.0/28", ipv6 = "2001:db8:1::/64" }
vm.a = { address = ["198.51.100.1", "2001:db8:1::1"], tags = "web" }
vm.b = { address = "198.51.100.2", tags = "web", limits = { circuits = 4, connects = "8/second" } }
vm.c = { address = "198.51.100.3" }
chain.forward = { hook = "forward", policy = "accept", rule = [{ dport = 23, verdict = "reject" }] }
)";

constexpr const char* open_policy = R"(
share = [
  { ports = 80, vms = "vm:a", to_port = 8080 },
  { ports = 443, mode = "balanced", vms = ["tag:web", "vm:c"], start_on_demand = true },
  { ports = "53-54", mode = "dynamic", vms = "vm:*" },
]
chain.output = { hook = "output", policy = "accept", rule = [{ dport = 23, verdict = "drop" }] }
chain.input = { hook = "input", policy = "accept" }
)";

constexpr const char* strict_policy = R"(
share = [
  { address = "192.0.2.1", vms = "vm:b" },
  { address = "2001:db8::1", ports = "53-443", mode = "dynamic", vms = "tag:web" },
]
chain.output = { hook = "output", policy = "reject", rule = [
  { dport = 53, log = true, verdict = "accept" },
  { to = "*.example", dport = [80, 443], congestion = "reno", verdict = "accept" },
  { dport = 8080, expires = 2030-01-01T00:01:00Z, limit = "2/minute", verdict = "accept" },
] }
chain.input = { hook = "input", policy = "drop", rule = [
  { from = "192.0.2.0/24", limit = "3/second", log = true, verdict = "accept" },
] }
chain.bind = { hook = "bind", rule = [{ from = "vm:b", dport = 54, verdict = "reject" }] }
)";

const policy::Policy& pick_policy(fuzz_input* input) {
    const auto load = [](const std::string& more) {
        return policy::parse({{"policy.toml", common_policy + more}}).policy.value();
    };
    static const std::array policies{
        load(open_policy),
        load(strict_policy),
        load("chain.output = { hook = 'output', rule = [{ dport = 23, verdict = 'reject' }] }"),
        policy::Policy::deny_all(),
        load("vm.'*'.uplink = 'b'"s + open_policy),
        load("vm.'a*'.uplink = 'b'\nvm.'b*'.uplink = 'c'"s + strict_policy)};
    return policies.at(fuzz_below(input, policies.size()));
}

Host pick_host(fuzz_input* input) {
    return {
        {address(pick(input, {"192.0.2.1", "192.0.2.2", "198.51.100.3"})), address("2001:db8::1")},
        {address("192.0.2.2")}};
}

}  // namespace

Board::Board(fuzz_input* input) {
    board_ = std::make_unique<control::Core>(static_cast<Platform&>(*this));
    board_->set_host(pick_host(&nothing_));
    board_->set_policy(pick_policy(input));
    for (const PeerId id : {proxy_peer, board_->add_vm(1, "a"), board_->add_vm(2, "b")}) greet(id);
    input_ = input;
}

Board::~Board() {
    while (!board_->directory().vms().empty()) remove_vm(board_->directory().vms().begin()->first);
    FUZZ_CHECK(board_->circuits().empty() && board_->link_count() == 0);
    FUZZ_CHECK(board_->peer(proxy_peer).links.empty() && board_->peer(proxy_peer).open_calls == 0);
}

// ---- What the core does ----

void Board::send(PeerId to, Bytes bytes) {
    const auto message = Message::check(bytes, is_proxy(to) ? Dialect::proxy : Dialect::guest);
    FUZZ_CHECK(message);
    if (message->type() == CIRCUIT_MSG_INTRODUCE) {
        const auto setup = message->as<circuit_msg_setup>();
        const control::Circuit& circuit = board_->circuits().at(setup.id);
        // No VM can pass for another, and the proxy for none.
        const auto holder = board_->directory().holder_of(Endpoint::from_abi(setup.source).address);
        FUZZ_CHECK(circuit.callee == to && holder.value_or(circuit.caller) == circuit.caller);
        // Nothing leaves or comes by another way than the VM's uplink.
        const PeerId uplink = board_->directory().vms().at(circuit.owner()).proxy;
        FUZZ_CHECK(!circuit.is_proxied() || circuit.caller == uplink || circuit.callee == uplink);
        FUZZ_CHECK(is_proxy(circuit.caller) || circuit.serves_many_peers() ||
                   setup.destination.port != closed_port);
        circuits_.push_back(setup);
    }
    if (inboxes_.contains(to)) inboxes_[to].emplace_back(bytes.begin(), bytes.end());
}

void Board::log(Level, const std::string& line) { check_printable(line); }

Instant Board::now() const { return Instant(1h) + elapsed_; }

control::WallTime Board::wall_time() const {
    const std::chrono::sys_days new_year = std::chrono::year(2030) / 1 / 1;
    return std::chrono::floor<control::WallTime::duration>(new_year + elapsed_);
}

Result<> Board::start_vm(const std::string& name) {
    if (fuzz_below(input_, 8) == 7) return failure("cannot start a process", EAGAIN);
    starting_.push_back(name);
    return {};
}

// ---- What the peers do ----

control::PeerId Board::pick_peer() {
    const control::Directory& directory = board_->directory();
    std::vector<PeerId> peers;
    for (const auto& [id, vm] : directory.vms()) peers.push_back(id);
    for (const auto& [id, uplink] : board_->uplinks()) {
        if (directory.domain_of(id)) peers.push_back(id);
    }
    return peers.at(fuzz_below(input_, peers.size()));
}

Endpoint Board::pick_endpoint() {
    return {address(pick(input_, {"192.0.2.2", "198.51.100.1", "198.51.100.2", "198.51.100.3",
                                  "192.0.2.1", "2001:db8::2", "2001:db8:1::1", "127.0.0.1"})),
            pick<std::uint16_t>(input_, {80, 53, 54, 443, 8080, closed_port})};
}

circuit_msg_setup Board::pick_circuit() {
    if (circuits_.empty()) return {};
    return circuits_.at(circuits_.size() - 1 - fuzz_below(input_, circuits_.size()));
}

void Board::say(PeerId from, const Buffer& honest) {
    if (honest.empty() || !inboxes_.contains(from)) return;
    const Buffer bytes = damaged(input_, honest);
    const auto message = Message::check(bytes, is_proxy(from) ? Dialect::proxy : Dialect::guest);
    const Result<> taken = message ? board_->receive(from, *message) : error_of(message);
    if (!taken) hang_up(from, taken.error());
}

void Board::hang_up(PeerId id, const Error& reason) {
    if (inboxes_.erase(id) != 0) board_->channel_closed(id, reason);
}

void Board::greet(PeerId id) {
    inboxes_[id];
    board_->channel_opened(id);
    auto hello = make_message<circuit_msg_hello>(CIRCUIT_MSG_HELLO);
    hello.version = CIRCUIT_ABI_VERSION;
    hello.features = ~std::uint32_t{fuzz_byte(input_)};
    say(id, buffer_of(hello));
    for (const Buffer& message : std::exchange(announcements_[id], {})) say(id, message);
}

Buffer Board::answer_to(PeerId id, const Message& message) {
    const auto status = [&](std::uint16_t type, int error) {
        const bool fails = fuzz_below(input_, 8) == 7;
        return buffer_of(make_status(type, message.as<circuit_msg_status>().id, fails ? error : 0));
    };
    switch (message.type()) {
        case CIRCUIT_MSG_LINK_CREATE: {
            auto offer = message.as<circuit_msg_link>();
            offer.header.type = CIRCUIT_MSG_LINK_OFFER;
            return buffer_of(offer);
        }
        case CIRCUIT_MSG_LINK_ATTACH:
            return status(CIRCUIT_MSG_LINK_READY, EPROTO);
        case CIRCUIT_MSG_INTRODUCE:
            if (!is_proxy(id)) return {};
            return buffer_of(make_status(msg_calls_taken, message.as<circuit_msg_setup>().link,
                                         pick(input_, {0, EBUSY})));
        case CIRCUIT_MSG_KILL:
            return status(CIRCUIT_MSG_CLOSED, ECONNRESET);
        case CIRCUIT_MSG_USAGE_REQUEST:
            return status(CIRCUIT_MSG_USAGE_END, EPROTO);
        case msg_port_open:
            ports_.push_back(message.as<PortMessage>());
            return status(msg_port_result, EADDRINUSE);
        case msg_table_commit:
            return status(msg_table_result, E2BIG);
        default:
            return {};
    }
}

void Board::answer_all(PeerId id) {
    while (inboxes_.contains(id) && !inboxes_[id].empty()) {
        const Buffer bytes = std::move(inboxes_[id].front());
        inboxes_[id].pop_front();
        say(id, answer_to(id, Message::check(bytes, Dialect::proxy).value()));
    }
}

Buffer Board::common_message() {
    const circuit_msg_setup circuit = pick_circuit();
    const int error = pick(input_, {0, ECONNRESET, ECONNREFUSED, ENOBUFS});
    switch (fuzz_below(input_, 8)) {
        case 0:
            return buffer_of(make_status(CIRCUIT_MSG_LINK_FAILED, fuzz_below(input_, 8), error,
                                         fuzz_byte(input_)));
        case 1:
            return buffer_of(circuit_msg_usage{
                {CIRCUIT_MSG_USAGE, sizeof(circuit_msg_usage), 0}, circuit.id, ~0ULL, 1, ~0U, 1});
        case 2: {
            const std::uint16_t type = fuzz_byte(input_);
            const std::uint16_t length = 8 + 8 * fuzz_below(input_, 32);
            Buffer any = buffer_of(circuit_header{type, length, 0});
            any.resize(length);
            return any;
        }
        default:
            return buffer_of(make_status(CIRCUIT_MSG_CLOSED, circuit.id, error, fuzz_byte(input_)));
    }
}

Buffer Board::guest_message(PeerId id) {
    const Endpoint to = pick_endpoint();
    const std::uint8_t choice = fuzz_byte(input_);
    const std::uint8_t protocol = (choice & 1) != 0 ? IPPROTO_UDP : IPPROTO_TCP;
    if (choice >= 0xa0) {
        return buffer_of(circuit_msg_claim{{CIRCUIT_MSG_CLAIM, sizeof(circuit_msg_claim), 0},
                                           choice & 2U,
                                           to.port,
                                           protocol,
                                           static_cast<std::uint8_t>(fuzz_below(input_, 3)),
                                           {0}});
    }
    const auto own =
        control::address_toward(board_->directory().vms().at(id).addresses, to.address, true);
    auto setup = make_message<circuit_msg_setup>(CIRCUIT_MSG_CONNECT);
    setup.cookie = ++last_cookie_;
    setup.source = Endpoint{own.value_or(Address()), pick_endpoint().port}.to_abi();
    setup.destination = to.to_abi();
    setup.protocol = protocol;
    setup.flags = (choice & 3) == 3 ? CIRCUIT_SETUP_OUTSIDE : 0;
    return buffer_of(setup);
}

Buffer Board::proxy_message() {
    const circuit_msg_setup circuit = pick_circuit();
    const PortMessage port =
        ports_.empty() ? PortMessage() : ports_.at(fuzz_below(input_, ports_.size()));
    const Endpoint peer = pick_endpoint();
    const Endpoint local{address(peer.address.is_v4() ? "192.0.2.1" : "2001:db8::1"), port.port};
    switch (fuzz_below(input_, 9)) {
        case 8: {
            Buffer list;
            const HostAddress item{peer.address.bytes(),
                                   static_cast<HostAddressKind>(fuzz_below(input_, 3))};
            send_list(msg_host_addresses, 0, std::vector(1 + fuzz_below(input_, 4), item),
                      [&](Bytes bytes) { list.assign(bytes.begin(), bytes.end()); });
            return list;
        }
        case 0:
        case 1:
            return buffer_of(FlowMessage{{msg_flow_query, sizeof(FlowMessage), 0},
                                         circuit.id,
                                         circuit.link,
                                         peer.to_abi(),
                                         {},
                                         port.id,
                                         local.to_abi(),
                                         fuzz_byte(input_)});
        case 2:
            return DnsAnswer{circuit.id,           circuit.link,
                             address("192.0.2.2"), pick(input_, {"a.example", "b.test"}),
                             {"c.example"},        {peer.address},
                             fuzz_u16(input_)}
                .encode();
        case 3: {
            const std::uint8_t choice = fuzz_byte(input_);
            if (choice >= 0xe0) return buffer_of(make_status(msg_others_waiting, circuit.link));
            return buffer_of(choice < 0x80
                                 ? make_status(msg_call_abandoned, last_cookie_ - choice % 4)
                                 : make_status(msg_limit_reached, circuit.link, choice % 16));
        }
        case 4: {
            Buffer list;
            const TableCounter counter{static_cast<CounterKind>(fuzz_below(input_, 3)),
                                       fuzz_near(input_, 0), ~0ULL, ~0ULL};
            send_list(msg_table_counters, 1, std::vector{counter},
                      [&](Bytes bytes) { list.assign(bytes.begin(), bytes.end()); });
            return list;
        }
        default: {
            auto setup = make_message<circuit_msg_setup>(CIRCUIT_MSG_CONNECT);
            setup.cookie = ++last_cookie_;
            setup.source = peer.to_abi();
            setup.destination = local.to_abi();
            setup.protocol = port.protocol;
            auto call = extend_setup<CallMessage>(setup);
            call.port = port.id;
            call.tried[0] = fuzz_below(input_, 4);
            return buffer_of(call);
        }
    }
}

// ---- The rest of the world ----

std::string Board::ask(std::string_view line) {
    const auto request = control::parse_request(line);
    if (!request) return request.error();
    if (request->command == control::Command::kill) {
        return control::kill_reply(board_->kill_circuits(
            [&](const control::Circuit& circuit) { return circuit.setup.id == request->id; }));
    }
    return control::reply_to(*request, *board_, {Instant(), "policy.toml", true}, now());
}

void Board::remove_vm(PeerId id) {
    const control::Directory& directory = board_->directory();
    if (const auto proxy = directory.proxy_in(directory.vms().at(id).name))
        hang_up(*proxy, {ENOTCONN, "it has gone"});
    hang_up(id, {ENOTCONN, "it has gone"});
    board_->remove_vm(id);
}

void Board::note_announcements(PeerId id) {
    std::vector<Buffer>& messages = announcements_[id] = {};
    for (const auto& [other, number] : board_->peer(id).links) {
        auto link = make_message<circuit_msg_link>(CIRCUIT_MSG_RESUME_LINK);
        link.id = number;
        link.peer_domain = board_->directory().domain_of(other).value_or(0);
        link.flags = is_proxy(other) ? CIRCUIT_LINK_TO_PROXY : 0;
        messages.push_back(buffer_of(link));
    }
    for (const auto& [number, circuit] : board_->circuits()) {
        if (circuit.caller != id && circuit.callee != id) continue;
        auto account = extend_setup<ResumedCircuit>(circuit.setup);
        account.setup.header.type = CIRCUIT_MSG_RESUME_CIRCUIT;
        if (circuit.caller == id) account.setup.flags |= CIRCUIT_SETUP_CALLER;
        if (circuit.call) account.shared = circuit.call->setup.destination;
        if (!is_proxy(id)) account.setup.header.length = sizeof(account.setup);
        messages.push_back(is_proxy(id) ? buffer_of(account) : buffer_of(account.setup));
    }
    for (PortMessage port : is_proxy(id) ? ports_ : std::vector<PortMessage>()) {
        port.header.type = msg_port_held;
        messages.push_back(buffer_of(port));
    }
    messages.push_back(buffer_of(make_status(CIRCUIT_MSG_RESUME_END, 0)));
}

void Board::restart(const std::string& state) {
    const auto records = control::decode_state(state, "boot");
    if (!records) check_printable(records.error());
    for (const auto& [id, inbox] : std::exchange(inboxes_, {})) note_announcements(id);
    const policy::Policy earlier = board_->directory().policy();
    board_ = std::make_unique<control::Core>(static_cast<Platform&>(*this));
    board_->set_host(pick_host(&nothing_));
    board_->set_policy(fuzz_below(input_, 4) == 3 ? pick_policy(input_) : earlier);
    board_->restore(records.value_or(std::vector<control::SavedRecord>()));
    state_ = control::encode_state_header("boot");
    for (const control::SavedRecord& record : board_->snapshot()) remember(record);
    FUZZ_CHECK(control::decode_state(state_, "boot"));
}

void Board::change_world() {
    const PeerId id = pick_peer();
    switch (fuzz_below(input_, 11)) {
        case 10:
            restart(std::string(state_));
            break;
        case 0:
            if (board_->directory().vms().size() < 5) {
                const std::uint16_t domid = 3 + fuzz_byte(input_);
                if (board_->directory().in_domain(domid)) break;
                greet(board_->add_vm(domid, pick(input_, {"c", "a", "b", "d", "\x1b[2J\xff"})));
            }
            break;
        case 1:
            hang_up(id, {ENOTCONN, "it has gone"});
            if (!is_proxy(id) && fuzz_below(input_, 2) == 0) remove_vm(id);
            break;
        case 2:
            board_->set_policy(pick_policy(input_));
            std::erase_if(inboxes_, [&](const auto& inbox) {
                return is_proxy(inbox.first) && !board_->uplinks().contains(inbox.first);
            });
            break;
        case 3:
            board_->set_host(pick_host(input_));
            break;
        case 4:
            backlog_ = std::size_t{fuzz_below(input_, 6)} << 20;
            break;
        case 5:
            board_->request_usage();
            if (board_->are_others_waiting(id)) board_->report_slowing(id, "idle events");
            break;
        case 6:
            if (starting_.empty()) break;
            board_->start_ended(starting_.front(), pick(input_, {"", "it failed"}));
            starting_.pop_front();
            break;
        case 7:
            board_->kill_circuits([&](const auto& circuit) { return circuit.caller == id; });
            break;
        case 8: {
            const std::string command =
                pick(input_, {"status", "vms", "circuits", "ports", "events"});
            const std::string reply = ask(R"({"version":1,"command":")" + command + R"("})");
            FUZZ_CHECK(reply.find(R"("result":)") != reply.npos);
            break;
        }
        default:
            for (std::uint32_t ticks = 1 + fuzz_below(input_, 80); ticks > 0; --ticks) {
                elapsed_ += 1s;
                if (board_->needs_ticks()) board_->tick();
            }
            board_->clock_moved();
    }
}

void Board::take_turn() {
    const std::uint8_t choice = fuzz_byte(input_);
    const PeerId id = pick_peer();
    // The operator is always busy, so that budgets run out.
    elapsed_ += 1ms;
    board_->note_call_cost(1ms);
    if (choice % 8 == 7) {
        change_world();
    } else if (!inboxes_.contains(id)) {
        greet(id);
    } else if (choice % 8 == 6) {
        answer_all(id);
    } else if (choice % 8 == 5) {
        say(id, common_message());
    } else {
        say(id, is_proxy(id) ? proxy_message() : guest_message(id));
    }
    // Mostly, everyone answers at once.
    for (int round = 0; choice < 0xc0 && round < 3; ++round) {
        board_->settle();
        fuzz_input* const input = std::exchange(input_, &nothing_);
        for (const auto& [proxy, uplink] : board_->uplinks()) answer_all(proxy);
        for (const auto& [vm, details] : board_->directory().vms()) answer_all(vm);
        input_ = input;
    }
}

}  // namespace circuit::fuzz
