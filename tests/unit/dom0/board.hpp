// SPDX-License-Identifier: GPL-2.0-or-later
// A core with three VMs and a proxy, all played by the test, as are its clocks.
#pragma once

#include <deque>

#include <gmock/gmock.h>

#include "circuit/policy/load.hpp"
#include "operator/core/core.hpp"
#include "operator/model/limits.hpp"

namespace circuit::control {

using namespace std::chrono_literals;

inline constexpr const char* base_policy = R"(
version = 1
[network]
ipv4 = "198.51.100.0/24"
ipv6 = "2001:db8:1::/64"
[vm.a]
address = "198.51.100.11"
routes = "192.0.2.0/24"
[vm.b]
address = "198.51.100.12"
[vm.c]
address = "203.0.113.13"
[chain.forward]
hook = "forward"
policy = "accept"
[chain.output]
hook = "output"
policy = "accept"
[[chain.forward.rule]]
dport = 23
verdict = "reject"
[[chain.output.rule]]
dport = 25
verdict = "drop"
)";

inline Endpoint at(const char* address, std::uint16_t port) {
    return {*Address::parse(address), port};
}

class CoreTest : public testing::Test, private Platform {
  protected:
    void SetUp() override {
        board.set_host({{*Address::parse("192.0.2.1")}, {*Address::parse("192.0.2.53")}});
        load("");
        a = board.add_vm(1, "a");
        b = board.add_vm(2, "b");
        c = board.add_vm(3, "c");
        for (const PeerId id : {proxy_peer, a, b, c}) greet(id);
        sent.clear();
        lines.clear();
    }

    void TearDown() override {
        while (!board.directory().vms().empty()) {
            board.remove_vm(board.directory().vms().begin()->first);
        }
        EXPECT_TRUE(board.circuits().empty());
        EXPECT_TRUE(board.peer(proxy_peer).links.empty());
        EXPECT_FALSE(board.needs_ticks());
    }

    // Returns the number of circuits that it resets.
    std::size_t load(const std::string& more) {
        auto loaded = policy::parse({{"test", base_policy + more}});
        if (!loaded.policy) throw std::runtime_error(loaded.policy.error().front().to_string());
        return board.set_policy(*loaded.policy);
    }

    // A new core, with what the old one has saved and this policy. Nobody is connected.
    void restart(const std::string& more = "") {
        const auto records = decode_state(saved, "boot").value();
        std::destroy_at(&board);
        std::construct_at(&board, static_cast<Platform&>(*this));
        board.set_host({{*Address::parse("192.0.2.1")}, {*Address::parse("192.0.2.53")}});
        load(more);
        board.restore(records);
        saved = encode_state_header("boot");
        for (const SavedRecord& record : board.snapshot()) remember(record);
        sent.clear();
    }

    [[nodiscard]] const Event& last_event() const { return board.events().backlog().back(); }
    [[nodiscard]] std::uint64_t hits(const std::string& label) const {
        const auto& rules = board.directory().policy().rules();
        const auto rule = std::find_if(rules.begin(), rules.end(),
                                       [&](const auto& one) { return one.label == label; });
        return board.checker().hits(rule - rules.begin());
    }

    template <typename Body>
    Result<> offer(PeerId from, const Body& body) {
        return board.receive(from, Message::check(bytes_of(body), Dialect::proxy).value());
    }
    template <typename Body>
    void say(PeerId from, const Body& body) {
        ASSERT_TRUE(offer(from, body));
    }

    // Takes the peer's next message, which must be of this type.
    template <typename Body = circuit_msg_status>
    Body take(PeerId id, std::uint16_t type) {
        const auto message = Message::check(sent[id].at(0), Dialect::proxy).value();
        if (message.type() != type) throw std::runtime_error(std::to_string(message.type()));
        const auto body = message.as<Body>();
        sent[id].pop_front();
        return body;
    }

    void greet(PeerId id, std::uint32_t version = CIRCUIT_ABI_VERSION) {
        board.channel_opened(id);
        auto hello = make_message<circuit_msg_hello>(CIRCUIT_MSG_HELLO);
        hello.version = version;
        hello.features = features | (is_proxy(id) ? proxy_features : 0);
        say(id, hello);
    }

    circuit_msg_setup call(PeerId from, const Endpoint& to) {
        auto setup = make_message<circuit_msg_setup>(CIRCUIT_MSG_CONNECT);
        setup.cookie = 77;
        setup.source = Endpoint{board.directory().vms().at(from).addresses.at(0), 4000}.to_abi();
        setup.destination = to.to_abi();
        setup.protocol = IPPROTO_TCP;
        return setup;
    }

    void complete_link(PeerId owner, PeerId mapper) {
        auto link = take<circuit_msg_link>(owner, CIRCUIT_MSG_LINK_CREATE);
        link.header.type = CIRCUIT_MSG_LINK_OFFER;
        say(owner, link);
        take<circuit_msg_link>(mapper, CIRCUIT_MSG_LINK_ATTACH);
        if (is_proxy(mapper)) facts = take<LinkFacts>(mapper, msg_link_facts);
        say(mapper, make_status(CIRCUIT_MSG_LINK_READY, link.id));
    }

    circuit_msg_setup open(PeerId from, PeerId to, const circuit_msg_setup& setup) {
        say(from, setup);
        if (board.needs_ticks()) complete_link(from, to);
        const LinkId link = take<circuit_msg_setup>(to, CIRCUIT_MSG_INTRODUCE).link;
        if (is_proxy(to)) say(to, make_status(msg_calls_taken, link));
        return take<circuit_msg_setup>(from, CIRCUIT_MSG_ROUTE);
    }
    circuit_msg_setup open(PeerId from, PeerId to) {
        const Endpoint end =
            is_proxy(to) ? outside : Endpoint{board.directory().vms().at(to).addresses.at(0), 80};
        return open(from, to, call(from, end));
    }

    std::uint32_t rejection(PeerId from, const circuit_msg_setup& setup) {
        say(from, setup);
        return take(from, CIRCUIT_MSG_REJECT).error;
    }

    const Endpoint outside = at("192.0.2.2", 443);
    const Endpoint b_web = at("198.51.100.12", 80);
    std::map<PeerId, std::deque<std::vector<std::uint8_t>>> sent;
    std::map<PeerId, std::size_t> backlogs;
    std::set<PeerId> behind;  // guests that read no introductions
    std::vector<std::string> lines;
    std::vector<std::string> started;
    std::string saved = encode_state_header("boot");
    LinkFacts facts{};  // of the latest link to the proxy
    std::uint32_t features = CIRCUIT_FEATURE_UDP;
    std::uint32_t proxy_features = feature_call_window;
    Duration elapsed{};
    Core board{*this};
    PeerId a = 0, b = 0, c = 0;

  private:
    void send(PeerId to, Bytes message) override {
        sent[to].emplace_back(message.begin(), message.end());
    }
    [[nodiscard]] std::size_t backlog(PeerId of) const override {
        return backlogs.contains(of) ? backlogs.at(of) : 0;
    }
    [[nodiscard]] bool keeps_up_with_calls(PeerId guest) override {
        return !behind.contains(guest);
    }
    void log(Level, const std::string& line) override { lines.push_back(line); }
    [[nodiscard]] Instant now() const override { return Instant(1h) + elapsed; }
    [[nodiscard]] WallTime wall_time() const override {
        const std::chrono::sys_days new_year = std::chrono::year(2030) / 1 / 1;
        return std::chrono::floor<WallTime::duration>(new_year + elapsed);
    }
    Result<> start_vm(const std::string& name) override {
        started.push_back(name);
        return {};
    }
    void remember(const SavedRecord& record) override { saved += encode_record(record); }
    [[nodiscard]] std::uint64_t secret_number() override { return ++last_secret_; }

    std::uint64_t last_secret_ = 0;
};

}  // namespace circuit::control
