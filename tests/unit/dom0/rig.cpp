// SPDX-License-Identifier: GPL-2.0-or-later
#include "rig.hpp"

#include <sys/eventfd.h>
#include <sys/mman.h>

#include <filesystem>
#include <fstream>

namespace circuit::test {
namespace {

constexpr std::size_t page = CIRCUIT_PAGE_SIZE;
constexpr std::size_t guest_memory = 4096 * page;
constexpr std::uint64_t nonce = 0x6e6f6e6365;
constexpr std::uint32_t guest_bell = 9;

void require(bool condition, const char* what) {
    if (!condition) throw std::runtime_error(what);
}

std::size_t count_descriptors() {
    const std::filesystem::directory_iterator entries("/proc/self/fd");
    return std::distance(begin(entries), end(entries));
}

}  // namespace

class Rig::FakeDomain final : public proxy::Domain {
  public:
    explicit FakeDomain(Rig& rig) : rig_(rig) {}

    // The test always grants consecutive pages.
    Result<proxy::Mapping> map(std::span<const std::uint32_t> refs) override {
        if (refs.back() >= rig_.granted_) return violation("not granted");
        void* start = mmap(nullptr, refs.size() * page, PROT_READ | PROT_WRITE, MAP_SHARED,
                           rig_.memory_.get(), static_cast<off_t>(refs.front() * page));
        rig_.mapped_pages += refs.size();
        return proxy::Mapping(static_cast<std::uint8_t*>(start), {this, refs.size()});
    }
    void notify() override { rig_.notified_ = true; }
    [[nodiscard]] int event_fd() const override { return rig_.event_.get(); }
    Result<> acknowledge() override {
        eventfd_t count = 0;
        eventfd_read(event_fd(), &count);
        return {};
    }

  private:
    void unmap(std::uint8_t* start, std::size_t pages) override {
        munmap(start, pages * page);
        rig_.mapped_pages -= pages;
    }

    Rig& rig_;
};

Outside Outside::bind(int type, const char* address) {
    const Endpoint wanted{*Address::parse(address), 0};
    const int family = wanted.address.is_v4() ? AF_INET : AF_INET6;
    Fd fd(socket(family, type | SOCK_NONBLOCK, 0));
    SocketAddress own = socket_address(wanted, family);
    socklen_t size = sizeof(own);
    if (::bind(fd.get(), &own.any, size) < 0 || getsockname(fd.get(), &own.any, &size) < 0) {
        return {};
    }
    return {std::move(fd), *endpoint_of(own.any)};
}

std::string pattern(std::size_t size) {
    std::string bytes(size, 0);
    std::uint32_t state = size;
    for (char& byte : bytes) byte = static_cast<char>((state = state * 1664525 + 1013904223) >> 24);
    return bytes;
}

void Rig::SetUp() {
    descriptors_before_ = count_descriptors();
    directory = testing::TempDir() + "circuit-XXXXXX";
    require(mkdtemp(directory.data()) != nullptr, "mkdtemp");
    memory_ = Fd(memfd_create("guest", 0));
    require(ftruncate(memory_.get(), guest_memory) == 0, "ftruncate");
    pages_ = static_cast<std::uint8_t*>(
        mmap(nullptr, guest_memory, PROT_READ | PROT_WRITE, MAP_SHARED, memory_.get(), 0));
    event_ = Fd(eventfd(0, EFD_NONBLOCK));

    write_policy("[[chain.output.rule]]\nto = ['127.0.0.1', '::1']\nverdict = 'accept'\n");
    start_operator();
    the_proxy = std::make_unique<proxy::Proxy>(
        loop, limits, proxy::dial_socket(directory + proxy_socket_name),
        [this](std::uint16_t, std::uint32_t) { return std::make_unique<FakeDomain>(*this); });
    connect_guest();
}

void Rig::TearDown() {
    service->channels().remove_vm(guest);
    run_until([&] { return mapped_pages == 0; });
    channel_.reset();
    the_proxy.reset();
    service.reset();
    munmap(pages_, guest_memory);
    memory_.reset();
    event_.reset();
    std::filesystem::remove_all(directory);
    // The loop keeps the descriptor of its timers.
    EXPECT_LE(count_descriptors(), descriptors_before_ + 1);
}

void Rig::write_policy(const std::string& text) {
    std::ofstream(directory + "/policy.toml") << "version = 1\n"
                                                 "[vm.guest]\naddress = '198.51.100.11'\n"
                                                 "[chain.output]\nhook = 'output'\n"
                                                 "policy = 'reject'\n"
                                              << text;
}

void Rig::start_operator() {
    service.reset();
    service = std::make_unique<control::Service>(loop, directory + "/policy.toml",
                                                 directory + "/launcher.sock");
    require(service->start(directory, Fd()).has_value(), "the operator did not start");
    guest = service->channels().core().add_vm(1, "guest");
}

void Rig::connect_guest() {
    std::array<int, 2> ends{};
    require(socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0, ends.data()) == 0, "socketpair");
    service->channels().attach(guest, std::make_unique<SocketStream>(Fd(ends[0])));
    channel_ = Channel::open(loop, std::make_unique<SocketStream>(Fd(ends[1])), Dialect::guest,
                             guest_memory, [] {})
                   .value();
    auto hello = make_message<circuit_msg_hello>(CIRCUIT_MSG_HELLO);
    hello.version = CIRCUIT_ABI_VERSION;
    hello.features = CIRCUIT_FEATURE_UDP | CIRCUIT_FEATURE_SHARES;
    tell_operator(hello);
    await<circuit_msg_config>(CIRCUIT_MSG_CONFIG);
}

// Returns true if anything happened.
bool Rig::step(Duration timeout) {
    serve_guest();
    const bool operator_busy = service && service->settle();
    const bool proxy_busy = the_proxy && the_proxy->settle();
    const bool busy = operator_busy || proxy_busy || notified_;
    return loop.step(busy ? 0ms : timeout).value() || busy;
}

void Rig::run_until(const std::function<bool()>& done) {
    const auto deadline = std::chrono::steady_clock::now() + 30s;
    while (!done()) {
        require(std::chrono::steady_clock::now() < deadline, "the test stalled");
        step(1ms);
    }
}

void Rig::run_until_idle() {
    run_until([&] { return !step(5ms); });
}

std::string Rig::admin(const std::string& request) {
    SocketStream client(connect_unix(directory + admin_socket_name).value());
    require(send(client.fd(), request.data(), request.size(), 0) > 0, "send");
    std::string reply;
    run_until([&] {
        std::array<std::uint8_t, page> buffer{};
        const auto count = client.read(buffer);
        reply.append(buffer.begin(), buffer.begin() + count.value_or(0));
        return !count;
    });
    return reply;
}

void Rig::serve_guest() {
    const auto file = [&](const Message& message) -> Result<> {
        if (message.type() == CIRCUIT_MSG_LINK_CREATE) create_link(message.as<circuit_msg_link>());
        inbox_[message.type()].emplace_back(message.bytes().begin(), message.bytes().end());
        return {};
    };
    if (channel_ && !(channel_->receive(file) && channel_->flush())) channel_.reset();

    if (!std::exchange(notified_, false)) return;
    const auto heard = [](void* rang, std::uint32_t bell) {
        *static_cast<bool*>(rang) |= bell == guest_bell;
    };
    circuit_bells_collect(&our_bells_, heard, &bell_rang_);
    require(circuit_bells_sleep(&our_bells_), "a bell rang by itself");
    while (link_in_->readable().value() != 0) {
        circuit_header header{};
        link_in_->peek(&header, sizeof(header));
        std::vector<std::uint8_t> bytes(header.length);
        link_in_->peek(bytes.data(), bytes.size());
        if (link_in_->consume(header.length)) ring(CIRCUIT_BELL_MESSAGES);
        file(Message::check(bytes, Dialect::guest).value());
    }
}

std::uint8_t* Rig::grant(std::span<std::uint32_t> refs) {
    std::uint8_t* start = pages_ + granted_ * page;
    for (std::uint32_t& ref : refs) ref = granted_++;
    require(granted_ * page <= guest_memory, "the guest is out of memory");
    return start;
}

void Rig::create_link(circuit_msg_link link) {
    std::uint8_t* start = grant(link.refs);
    auto* link_control = reinterpret_cast<circuit_link_control*>(start);
    link_control->nonce = link.nonce = nonce;
    for (auto& summary : link_control->to) summary.asleep = 1;
    auto* bells = reinterpret_cast<circuit_link_bells*>(start + page);
    our_bells_ = {&link_control->to[CIRCUIT_OWNER], bells->to[CIRCUIT_OWNER]};
    proxy_bells_ = {&link_control->to[CIRCUIT_MAPPER], bells->to[CIRCUIT_MAPPER]};
    const auto messages = [&](circuit_side writer) {
        return proxy::flat_buffer(start + CIRCUIT_LINK_RING_PAGE(writer) * page,
                                  CIRCUIT_LINK_RING_SIZE);
    };
    link_out_.emplace(&link_control->from[CIRCUIT_OWNER], messages(CIRCUIT_OWNER));
    link_in_.emplace(&link_control->from[CIRCUIT_MAPPER], messages(CIRCUIT_MAPPER));
    link.header.type = CIRCUIT_MSG_LINK_OFFER;
    tell_operator(link);
}

void Rig::ring(std::uint32_t bell) {
    if (circuit_bells_ring(&proxy_bells_, bell)) eventfd_write(event_.get(), 1);
}

void Rig::tell_proxy(Bytes message) {
    run_until([&] { return link_out_->room().value() >= message.size(); });
    link_out_->put(message);
    static_cast<void>(link_out_->publish(message.size()));
    ring(CIRCUIT_BELL_MESSAGES);
}

void Rig::call(const Endpoint& to, int protocol, const circuit_options& options) {
    auto setup = make_message<circuit_msg_setup>(CIRCUIT_MSG_CONNECT);
    setup.cookie = nonce;
    setup.source = Endpoint{*Address::parse("198.51.100.11"), 4000}.to_abi();
    setup.destination = to.to_abi();
    setup.protocol = protocol;
    setup.flags = protocol == IPPROTO_UDP ? CIRCUIT_SETUP_OUTSIDE : 0;
    setup.options = options;
    tell_operator(setup);
}

GuestEnd Rig::open(std::uint64_t nonce_error) {
    const auto accept = await<circuit_msg_answer>(CIRCUIT_MSG_ACCEPT);
    require(accept.cookie == nonce, "ACCEPT has the wrong cookie");
    auto open = make_message<circuit_msg_open>(CIRCUIT_MSG_OPEN);
    open.id = accept.id;
    open.bell = guest_bell;
    open.nonce = nonce + nonce_error;
    std::uint8_t* start = grant(open.refs);
    auto* control = reinterpret_cast<circuit_control*>(start);
    control->nonce = nonce;
    tell_proxy(bytes_of(open));
    const auto base = [&](circuit_side writer) {
        return proxy::flat_buffer(start + CIRCUIT_BASE_RING_OFFSET(writer),
                                  CIRCUIT_BASE_RING_SIZE(writer));
    };
    return {accept.id,
            accept.bell,
            control,
            {&control->from[CIRCUIT_OWNER], base(CIRCUIT_OWNER)},
            {&control->from[CIRCUIT_MAPPER], base(CIRCUIT_MAPPER)}};
}

circuit_buffer Rig::offer_ring(GuestEnd& end, circuit_side writer, std::uint16_t pages,
                               std::uint32_t flags) {
    struct {
        circuit_msg_ring head;
        std::array<std::uint32_t, CIRCUIT_RING_MAX_PAGES> refs;
    } offer{make_message<circuit_msg_ring>(CIRCUIT_MSG_RING_OFFER), {}};
    offer.head.header.length = sizeof(offer);
    offer.head.id = end.id;
    offer.head.pages = pages;
    offer.head.writer = writer;
    offer.head.flags = flags;
    auto* base = reinterpret_cast<std::uint8_t*>(end.control) + CIRCUIT_BASE_RING_OFFSET(writer);
    const circuit_buffer buffer =
        pages == 0 ? proxy::flat_buffer(base, CIRCUIT_BASE_RING_SIZE(writer))
                   : proxy::flat_buffer(grant(std::span(offer.refs).first(pages)), pages * page);
    if (writer == CIRCUIT_MAPPER) end.in.expect(buffer);
    tell_proxy(bytes_of(offer));
    const auto mapped = await<circuit_msg_ring>(CIRCUIT_MSG_RING_MAPPED);
    const bool declined = mapped.declined != 0;
    require(mapped.flags == (writer == CIRCUIT_OWNER ? flags : 0), "RING_MAPPED has other flags");
    if (writer == CIRCUIT_MAPPER) {
        require(end.in.stop_expecting().value() != declined, "RING_MAPPED is untrue");
    }
    return declined ? circuit_buffer{} : buffer;
}

void Rig::commit_ring(const GuestEnd& end, circuit_side writer, bool declined) {
    auto commit = make_message<circuit_msg_ring>(CIRCUIT_MSG_RING_COMMIT);
    commit.id = end.id;
    commit.writer = writer;
    commit.declined = declined ? 1 : 0;
    tell_proxy(bytes_of(commit));
}

void Rig::resize(GuestEnd& end, circuit_side writer, std::uint16_t pages) {
    const circuit_buffer buffer = offer_ring(end, writer, pages);
    require(buffer.size != 0, "the proxy declined");
    commit_ring(end, writer, writer == CIRCUIT_OWNER && !end.out.move(buffer));
    await<circuit_msg_ring>(CIRCUIT_MSG_RING_RELEASED);
}

std::size_t Rig::write_some(GuestEnd& end, std::string_view bytes) {
    const std::size_t size = std::min<std::size_t>(bytes.size(), end.out.room().value());
    end.out.put({reinterpret_cast<const std::uint8_t*>(bytes.data()), size});
    if (end.out.publish(size)) ring(end.proxy_bell);
    return size;
}

std::string Rig::read_some(GuestEnd& end, std::size_t most) {
    std::string bytes(std::min<std::size_t>(most, end.in.readable().value()), 0);
    end.in.peek(bytes.data(), bytes.size());
    if (end.in.consume(bytes.size())) ring(end.proxy_bell);
    return bytes;
}

void Rig::await_bell() {
    run_until([&] { return std::exchange(bell_rang_, false); });
}

void Rig::write(GuestEnd& end, std::string_view bytes) {
    while (bytes.remove_prefix(write_some(end, bytes)), !bytes.empty()) {
        if (!end.out.await_half_empty()) await_bell();
    }
}

std::string Rig::read(GuestEnd& end, std::size_t size) {
    std::string bytes;
    while ((bytes += read_some(end, size - bytes.size())).size() < size) {
        if (!end.in.await(1)) await_bell();
    }
    return bytes;
}

void Rig::finish(GuestEnd& end) {
    end.out.flag(CIRCUIT_STREAM_FINISHED);
    ring(end.proxy_bell);
}

void Rig::close(const GuestEnd& end, int error) {
    tell_proxy(bytes_of(make_status(CIRCUIT_MSG_CLOSE, end.id, error)));
    tell_operator(make_status(CIRCUIT_MSG_CLOSED, end.id, error));
}

}  // namespace circuit::test
