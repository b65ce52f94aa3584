// SPDX-License-Identifier: GPL-2.0-or-later
// The proxy's TCP circuits, against real loopback sockets.
#include <netinet/tcp.h>

#include <filesystem>

#include <linux/sock_diag.h>

#include "rig.hpp"

namespace circuit::test {
namespace {

constexpr std::size_t link_and_base = CIRCUIT_LINK_PAGES + CIRCUIT_BASE_PAGES;

// What the outside receives, and then 0 for a clean end or the errno.
using Ending = std::pair<std::string, int>;

class TcpTest : public Rig {
  protected:
    TcpTest() {
        limits.circuits.per_vm = 400;
        limits.ring_pages.per_vm = 512;
        limits.drain_time = limits.error_delivery_time = 1s;
    }

    void TearDown() override {
        server.reset();
        listener = {};
        Rig::TearDown();
    }

    void listen_on(const char* address) {
        listener = Outside::bind(SOCK_STREAM, address);
        proxy::set_option(listener.fd, SOL_SOCKET, SO_RCVBUF, 128 << 10);
        listen(listener.fd.get(), SOMAXCONN);
    }

    void accept() {
        run_until([&] {
            server = Fd(accept4(listener.fd.get(), nullptr, nullptr, SOCK_NONBLOCK));
            return static_cast<bool>(server);
        });
    }

    GuestEnd connect(const circuit_options& options = {}) {
        if (!listener.fd) listen_on("127.0.0.1");
        call(listener.endpoint, IPPROTO_TCP, options);
        accept();
        return open();
    }

    std::size_t serve_some(std::string_view bytes) {
        return std::max<ssize_t>(0, send(server.get(), bytes.data(), bytes.size(), MSG_NOSIGNAL));
    }

    // Appends what has arrived. Returns EAGAIN, or how the stream ended.
    int collect(std::string& bytes) {
        std::array<char, 65536> buffer;
        ssize_t count = 0;
        while ((count = recv(server.get(), buffer.data(), buffer.size(), 0)) > 0) {
            bytes.append(buffer.data(), count);
        }
        return count == 0 ? 0 : errno;
    }

    Ending ending() {
        Ending result;
        run_until([&] { return (result.second = collect(result.first)) != EAGAIN; });
        return result;
    }

    void reset_server() {
        proxy::set_option(server, SOL_SOCKET, SO_LINGER, linger{1, 0});
        server.reset();
    }

    // Writes until the outside's buffers and the ring are full. Returns all that was written.
    std::string clog(GuestEnd& end) {
        resize(end, CIRCUIT_OWNER, 256);
        const std::string chunk = pattern(1 << 20);
        std::string written;
        while (const std::size_t count = write_some(end, chunk)) {
            written.append(chunk, 0, count);
            run_until_idle();
        }
        return written;
    }

    // The proxy's own sockets, which are in this process too.
    [[nodiscard]] std::vector<int> host_sockets() const {
        std::vector<int> found;
        for (const auto& entry : std::filesystem::directory_iterator("/proc/self/fd")) {
            const int fd = std::stoi(entry.path().filename());
            SocketAddress peer{};
            socklen_t size = sizeof(peer);
            if (getpeername(fd, &peer.any, &size) < 0) continue;
            if (endpoint_of(peer.any) == listener.endpoint) found.push_back(fd);
        }
        return found;
    }

    int host_option(int level, int name) {
        int value = 0;
        socklen_t size = sizeof(value);
        return getsockopt(host_sockets().at(0), level, name, &value, &size) == 0 ? value : -1;
    }

    void expect_violation() {
        EXPECT_EQ(await(CIRCUIT_MSG_CLOSE).error, ECONNRESET);
        EXPECT_EQ(mapped_pages, link_and_base) << "only the bystander's";
        EXPECT_EQ(ending().second, ECONNRESET);
        const std::uint64_t expected = ++violations_;
        run_until([&] { return counters().violations == expected; });
    }

    Outside listener;
    Fd server;

  private:
    std::uint64_t violations_ = 0;
};

TEST_F(TcpTest, TheGuestClosesItsHalfFirst) {
    GuestEnd end = connect();
    write(end, pattern(10000));
    finish(end);
    EXPECT_EQ(ending(), Ending(pattern(10000), 0));
    run_until_idle();

    serve_some("answer");
    server.reset();
    EXPECT_EQ(read(end, 6), "answer");
    EXPECT_EQ(await(CIRCUIT_MSG_CLOSE).error, 0U);
    EXPECT_TRUE(end.in.finished());
    EXPECT_EQ(mapped_pages, CIRCUIT_LINK_PAGES);
    close(end);
    run_until([&] { return service->channels().core().circuits().empty(); });
}

TEST_F(TcpTest, TheOutsideClosesItsHalfFirstOverIpv6) {
    listen_on("::1");
    if (!listener.fd) GTEST_SKIP() << "this machine has no IPv6";
    GuestEnd end = connect();
    shutdown(server.get(), SHUT_WR);
    run_until([&] { return end.in.finished(); });
    run_until_idle();
    write(end, "late");
    finish(end);
    close(end);
    EXPECT_EQ(ending(), Ending("late", 0));
}

TEST_F(TcpTest, AClosedPortIsRefused) {
    listener = Outside::bind(SOCK_STREAM);
    call(listener.endpoint, IPPROTO_TCP);
    EXPECT_EQ(await<circuit_msg_answer>(CIRCUIT_MSG_REFUSE).error, ECONNREFUSED);
    run_until([&] { return counters().refused == 1; });
}

TEST_F(TcpTest, ADownloadAsksForLargerRingsAndArrivesWhole) {
    GuestEnd end = connect();
    const std::string file = pattern(6 << 20);
    std::size_t served = 0;
    std::string received;
    std::vector<int> sizes;
    run_until([&] {
        served += serve_some(std::string_view(file).substr(served));
        if (has(CIRCUIT_MSG_RING_WANT)) {
            sizes.push_back(await<circuit_msg_ring>(CIRCUIT_MSG_RING_WANT).pages);
            resize(end, CIRCUIT_MAPPER, sizes.back());
        }
        received += read_some(end, 30011);
        return received.size() == file.size();
    });
    EXPECT_TRUE(received == file);
    EXPECT_THAT(sizes, testing::ElementsAre(16, 64, 256));
    resize(end, CIRCUIT_MAPPER, 0);
    EXPECT_EQ(mapped_pages, link_and_base);
}

TEST_F(TcpTest, AGuestThatDoesNotReadHoldsBackTheSenderAndGetsNoLargerRing) {
    GuestEnd end = connect();
    const std::string chunk = pattern(1 << 20);
    while (serve_some(chunk) != 0) run_until_idle();
    EXPECT_EQ(end.in.readable().value(), end.in.size());
    EXPECT_FALSE(has(CIRCUIT_MSG_RING_WANT));
}

TEST_F(TcpTest, ACloseIsDrainedFirst) {
    GuestEnd end = connect();
    const std::string written = clog(end);
    finish(end);
    close(end);
    run_until_idle();
    EXPECT_FALSE(has(CIRCUIT_MSG_CLOSE));
    EXPECT_TRUE(ending() == Ending(written, 0));
    EXPECT_EQ(await(CIRCUIT_MSG_CLOSE).error, 0U);
}

TEST_F(TcpTest, ADrainThatStallsEndsInAReset) {
    GuestEnd end = connect();
    clog(end);
    finish(end);
    close(end);
    EXPECT_EQ(await(CIRCUIT_MSG_CLOSE).error, ETIMEDOUT);
    EXPECT_EQ(ending().second, ECONNRESET);
}

TEST_F(TcpTest, BytesForAClosedSocketResetItsDrain) {
    GuestEnd end = connect();
    clog(end);
    finish(end);
    close(end);
    run_until_idle();
    serve_some("an echo");
    EXPECT_EQ(await(CIRCUIT_MSG_CLOSE).error, ECONNRESET);
    EXPECT_EQ(ending().second, ECONNRESET);
}

TEST_F(TcpTest, AFinishedStreamOutlivesItsGuest) {
    GuestEnd end = connect();
    const std::string written = clog(end);
    finish(end);
    service->channels().detach(guest, {ENOTCONN, "died"});
    run_until([&] { return mapped_pages == 0; });
    EXPECT_TRUE(ending() == Ending(written, 0));
}

TEST_F(TcpTest, ACutStreamNeverEndsCleanlyOutside) {
    const std::vector<std::function<void(GuestEnd&)>> cuts{
        [&](GuestEnd& end) { close(end); },
        [&](GuestEnd& end) { close(end, ECONNRESET); },
        [&](GuestEnd&) {
            service->channels().detach(guest, {ENOTCONN, "died"});
            connect_guest();
        },
        [&](GuestEnd&) { the_proxy.reset(); },
    };
    for (const auto& cut : cuts) {
        GuestEnd end = connect();
        write(end, "part");
        run_until_idle();
        cut(end);
        EXPECT_EQ(ending().second, ECONNRESET);
    }
    await(CIRCUIT_MSG_LINK_DOWN);
}

TEST_F(TcpTest, AnOutsideResetComesAfterTheBytesBeforeIt) {
    GuestEnd end = connect();
    ASSERT_EQ(serve_some(pattern(10000)), 10000U);
    run_until_idle();
    reset_server();
    write(end, "this makes a send, not a receive, find the error");
    run_until_idle();
    EXPECT_FALSE(has(CIRCUIT_MSG_CLOSE));
    EXPECT_EQ(read(end, 10000), pattern(10000));
    EXPECT_EQ(await(CIRCUIT_MSG_CLOSE).error, ECONNRESET);
    EXPECT_FALSE(end.in.finished());
}

TEST_F(TcpTest, AWriterThatNeverReadsStillLearnsOfAReset) {
    GuestEnd end = connect();
    serve_some(pattern(10000));
    run_until_idle();
    reset_server();
    run_until_idle();
    write(end, "more");
    EXPECT_EQ(await(CIRCUIT_MSG_CLOSE).error, ECONNRESET);
}

TEST_F(TcpTest, AReloadResetsWhatItNoLongerAllows) {
    connect();
    write_policy("");
    ASSERT_TRUE(service->reload());
    EXPECT_EQ(await(CIRCUIT_MSG_CLOSE).error, ECONNRESET);
    EXPECT_EQ(ending().second, ECONNRESET);
}

TEST_F(TcpTest, CircuitsFlowWithoutAnOperatorAndTheProxyFindsTheNext) {
    GuestEnd end = connect();
    service.reset();
    run_until_idle();
    serve_some("still here");
    EXPECT_EQ(read(end, 10), "still here");

    start_operator();
    connect_guest();
    EXPECT_EQ(ending().second, ECONNRESET);
    GuestEnd next = connect();
    serve_some("again");
    EXPECT_EQ(read(next, 5), "again");
}

TEST_F(TcpTest, AMoveCanBeDeclinedByEitherSide) {
    GuestEnd end = connect();
    ASSERT_NE(offer_ring(end, CIRCUIT_OWNER, 16).size, 0U);
    commit_ring(end, CIRCUIT_OWNER, true);
    await<circuit_msg_ring>(CIRCUIT_MSG_RING_RELEASED);
    EXPECT_EQ(mapped_pages, link_and_base);

    resize(end, CIRCUIT_MAPPER, 512);
    EXPECT_EQ(offer_ring(end, CIRCUIT_OWNER, 16).size, 0U) << "beyond the guest's allowance";
    serve_some(pattern(10000));
    run_until([&] { return end.in.readable().value() == 10000; });
    EXPECT_EQ(offer_ring(end, CIRCUIT_MAPPER, 0).size, 0U) << "the unread bytes do not fit";
    EXPECT_EQ(read(end, 10000), pattern(10000));
}

TEST_F(TcpTest, ARecalledRingIsLeftUnreadSoThatItsWriterCanTakeBytesBack) {
    GuestEnd end = connect();
    resize(end, CIRCUIT_OWNER, 16);
    const circuit_buffer base = offer_ring(end, CIRCUIT_OWNER, 0, CIRCUIT_RING_RECALL);
    end.control->from[CIRCUIT_OWNER].written = 10000;
    ring(end.proxy_bell);
    run_until_idle();
    ASSERT_EQ(end.control->from[CIRCUIT_OWNER].consumed, 0U);

    end.control->from[CIRCUIT_OWNER].written = 0;
    ASSERT_TRUE(end.out.move(base));
    write(end, "again");
    commit_ring(end, CIRCUIT_OWNER);
    await<circuit_msg_ring>(CIRCUIT_MSG_RING_RELEASED);
    EXPECT_EQ(mapped_pages, link_and_base);
    finish(end);
    EXPECT_EQ(ending(), Ending("again", 0));
}

TEST_F(TcpTest, AStreamThatClosesDuringARecallIsDelivered) {
    GuestEnd end = connect();
    resize(end, CIRCUIT_OWNER, 16);
    offer_ring(end, CIRCUIT_OWNER, 0, CIRCUIT_RING_RECALL);
    write(end, pattern(10000));
    finish(end);
    close(end);
    EXPECT_EQ(ending(), Ending(pattern(10000), 0));
}

TEST_F(TcpTest, AViolationResetsItsCircuitAlone) {
    GuestEnd bystander = connect();
    Fd bystanders_server = std::move(server);

    GuestEnd end = connect();
    end.control->from[CIRCUIT_OWNER].written = 1 << 20;
    ring(end.proxy_bell);
    expect_violation();

    end = connect();
    end.control->from[CIRCUIT_MAPPER].consumed = 5;
    serve_some("x");
    expect_violation();

    end = connect();
    commit_ring(end, CIRCUIT_OWNER);
    expect_violation();

    end = connect();
    offer_ring(end, CIRCUIT_OWNER, 16);
    commit_ring(end, CIRCUIT_OWNER);  // without having moved
    expect_violation();

    call(listener.endpoint, IPPROTO_TCP);
    accept();
    open(1);
    expect_violation();

    server = std::move(bystanders_server);
    serve_some("unharmed");
    EXPECT_EQ(read(bystander, 8), "unharmed");
}

TEST_F(TcpTest, AMalformedLinkMessageResetsTheLink) {
    connect();
    tell_proxy(bytes_of(make_status(CIRCUIT_MSG_KILL, 1)));
    await(CIRCUIT_MSG_LINK_DOWN);
    EXPECT_EQ(mapped_pages, 0U);
    EXPECT_EQ(counters().violations, 1U);
    EXPECT_EQ(ending().second, ECONNRESET);
}

TEST_F(TcpTest, ABurstIsAnsweredInFullUpToTheLimit) {
    listen_on("127.0.0.1");
    // So many that their answers overflow the link's ring.
    for (std::size_t count = 0; count <= limits.circuits.per_vm; ++count) {
        call(listener.endpoint, IPPROTO_TCP);
    }
    EXPECT_EQ(await<circuit_msg_answer>(CIRCUIT_MSG_REFUSE).error, ENOBUFS);
    for (std::size_t count = 0; count < limits.circuits.per_vm; ++count) {
        const auto answer = await<circuit_msg_answer>(CIRCUIT_MSG_ACCEPT);
        tell_proxy(bytes_of(make_status(CIRCUIT_MSG_CLOSE, answer.id, ECONNRESET)));
    }
    run_until([&] { return counters().limited == 1; });
    run_until_idle();
    EXPECT_FALSE(has(CIRCUIT_MSG_CLOSE)) << "giving up before OPEN needs no answer";
    call(listener.endpoint, IPPROTO_TCP);
    await<circuit_msg_answer>(CIRCUIT_MSG_ACCEPT);
}

TEST_F(TcpTest, OptionsReachTheHostSocket) {
    const GuestEnd end = connect({CIRCUIT_OPTION_KEEPALIVE, 0x10, 7, 3, 11, 13, 5000, 0});
    EXPECT_EQ(host_option(SOL_SOCKET, SO_KEEPALIVE), 1);
    EXPECT_EQ(host_option(IPPROTO_IP, IP_TOS), 0x10);
    EXPECT_EQ(host_option(IPPROTO_IP, IP_TTL), 7);
    EXPECT_EQ(host_option(IPPROTO_TCP, TCP_KEEPIDLE), 11);
    EXPECT_EQ(host_option(IPPROTO_TCP, TCP_USER_TIMEOUT), 5000);

    auto options = make_message<circuit_msg_options>(CIRCUIT_MSG_OPTIONS);
    options.id = end.id;
    options.options.flags = CIRCUIT_OPTION_NODELAY;
    tell_proxy(bytes_of(options));
    run_until([&] { return host_option(IPPROTO_TCP, TCP_NODELAY) == 1; });
    EXPECT_EQ(host_option(SOL_SOCKET, SO_KEEPALIVE), 0);
    EXPECT_GT(host_option(IPPROTO_IP, IP_TTL), 7);
    EXPECT_GT(host_option(IPPROTO_TCP, TCP_KEEPIDLE), 11);
}

TEST_F(TcpTest, UrgentDataPassesBothWays) {
    GuestEnd end = connect();
    write_some(end, "ab");
    end.out.mark_next_urgent();
    write_some(end, "!cd");
    char urgent = 0;
    run_until([&] { return recv(server.get(), &urgent, 1, MSG_OOB) == 1; });
    EXPECT_EQ(urgent, '!');
    finish(end);
    EXPECT_EQ(ending(), Ending("abcd", 0));

    ASSERT_EQ(send(server.get(), "xy?", 3, MSG_OOB), 3);
    serve_some("z");
    run_until([&] { return end.in.readable().value() == 4; });
    EXPECT_EQ(end.in.bytes_before_urgent(), 2U);
    EXPECT_EQ(read(end, 4), "xy?z");
}

class BusyTcpTest : public TcpTest {
  protected:
    struct Stream {
        GuestEnd end;
        Fd server;
    };

    BusyTcpTest() {
        limits.workers = 2;
        limits.ring_pages.per_vm = 4096;
    }

    Stream connect_large() {
        GuestEnd end = connect();
        resize(end, CIRCUIT_OWNER, 128);
        resize(end, CIRCUIT_MAPPER, 128);
        return {end, std::move(server)};
    }

    // Fills both streams' rings, and returns as soon as a worker has been given some of that.
    // `written` is all that the second has had.
    void keep_busy(std::array<Stream, 2>& streams, std::string& written, std::string& received) {
        const std::string chunk = pattern(512 << 10);
        const std::uint64_t before = the_proxy->jobs_for_workers();
        run_until([&] {
            if (the_proxy->jobs_for_workers() > before) return true;
            std::string ignored;
            server = std::move(streams[0].server);
            collect(ignored);
            streams[0].server = std::exchange(server, std::move(streams[1].server));
            collect(received);
            streams[1].server = std::move(server);
            write_some(streams[0].end, chunk);
            written.append(chunk, 0, write_some(streams[1].end, chunk));
            return false;
        });
        server = std::move(streams[1].server);
    }
};

TEST_F(BusyTcpTest, WorkersCarryStreamsWholeBothWaysWhileTheRingsMove) {
    const std::string file = pattern(6 << 20);
    struct Progress {
        std::size_t written = 0, served = 0;
        std::string up, down;
    };
    std::array streams{connect_large(), connect_large()};
    std::array<Progress, 2> progress;
    const auto pump_until = [&](std::size_t size) {
        run_until([&] {
            bool done = true;
            for (std::size_t index = 0; index < streams.size(); ++index) {
                auto& [written, served, up, down] = progress[index];
                server = std::move(streams[index].server);
                written += write_some(streams[index].end, std::string_view(file).substr(written));
                served += serve_some(std::string_view(file).substr(served));
                collect(up);
                down += read_some(streams[index].end, file.size());
                streams[index].server = std::move(server);
                done &= up.size() >= size && down.size() >= size;
            }
            return done;
        });
    };
    pump_until(file.size() / 3);
    resize(streams[0].end, CIRCUIT_OWNER, 256);
    resize(streams[1].end, CIRCUIT_MAPPER, 256);
    pump_until(file.size());
    for (const Progress& each : progress) EXPECT_TRUE(each.up == file && each.down == file);
    EXPECT_GT(the_proxy->jobs_for_workers(), 0U);
}

TEST_F(BusyTcpTest, OneBusyStreamUsesNoWorker) {
    GuestEnd end = connect();
    const std::string written = clog(end);
    finish(end);
    EXPECT_TRUE(ending() == Ending(written, 0));
    EXPECT_EQ(the_proxy->jobs_for_workers(), 0U);
}

TEST_F(BusyTcpTest, AFinishedStreamOutlivesItsGuestWithNoByteLostOrRepeated) {
    std::array streams{connect_large(), connect_large()};
    std::string written;
    std::string received;
    keep_busy(streams, written, received);
    finish(streams[1].end);
    service->channels().detach(guest, {ENOTCONN, "died"});
    const auto [rest, error] = ending();
    EXPECT_EQ(error, 0);
    EXPECT_TRUE(received + rest == written);
}

TEST_F(BusyTcpTest, AResetWaitsForTheWorkerAndIsNoCleanEnd) {
    std::array streams{connect_large(), connect_large()};
    std::string written;
    std::string received;
    keep_busy(streams, written, received);
    for (const Stream& stream : streams) close(stream.end, ECONNRESET);
    const auto [rest, error] = ending();
    EXPECT_EQ(error, ECONNRESET);
    EXPECT_TRUE(written.starts_with(received + rest));
    run_until([&] { return mapped_pages == CIRCUIT_LINK_PAGES; });
}

TEST_F(BusyTcpTest, AResetThatAWorkerFindsReachesTheGuest) {
    std::array streams{connect_large(), connect_large()};
    std::string written;
    std::string received;
    keep_busy(streams, written, received);
    reset_server();
    const auto closed = await(CIRCUIT_MSG_CLOSE);
    EXPECT_EQ(closed.id, streams[1].end.id);
    EXPECT_EQ(closed.error, ECONNRESET);
    EXPECT_FALSE(streams[1].end.in.finished());
}

class TightTcpTest : public TcpTest {
  protected:
    static constexpr std::size_t share = 2 << 20;
    static constexpr int streams = 12;

    TightTcpTest() {
        limits.socket_memory = 2 * share;
        limits.ring_pages.per_vm = 4096;
        limits.drain_time = 60s;
    }

    void TearDown() override {
        stalled.clear();
        TcpTest::TearDown();
    }

    [[nodiscard]] std::size_t host_memory(int figure) const {
        std::size_t total = 0;
        for (const int fd : host_sockets()) {
            std::array<std::uint32_t, SK_MEMINFO_VARS> figures{};
            socklen_t size = sizeof(figures);
            EXPECT_EQ(getsockopt(fd, SOL_SOCKET, SO_MEMINFO, figures.data(), &size), 0);
            total += figures.at(figure);
        }
        return total;
    }

    std::vector<Fd> stalled;
};

TEST_F(TightTcpTest, ReadersThatStallHoldOnlyTheVmsShareAndLoseNothing) {
    std::vector<std::string> written;
    for (int count = 0; count < streams; ++count) {
        GuestEnd end = connect();
        written.push_back(clog(end));
        finish(end);
        stalled.push_back(std::move(server));
    }
    EXPECT_LE(host_memory(SK_MEMINFO_WMEM_QUEUED), share + (256 << 10));
    await_event("reached the limit on the host's socket memory");
    // The squeezed ones first, while the others still hold the share.
    for (; !stalled.empty(); stalled.pop_back(), written.pop_back()) {
        server = std::move(stalled.back());
        EXPECT_TRUE(ending() == Ending(written.back(), 0));
    }
}

TEST_F(TightTcpTest, AClosedSocketCountsUntilItsPeerHasReadIt) {
    GuestEnd end = connect();
    resize(end, CIRCUIT_OWNER, 256);
    const std::string written = pattern(1 << 19);
    write(end, written);
    finish(end);
    close(end);
    EXPECT_EQ(await(CIRCUIT_MSG_CLOSE).error, 0U);
    EXPECT_GT(host_memory(SK_MEMINFO_WMEM_QUEUED), 0U);
    EXPECT_TRUE(ending() == Ending(written, 0));
    run_until([&] { return host_sockets().empty(); });
}

TEST_F(TightTcpTest, AGuestThatReadsNothingHasItsBuffersSqueezed) {
    listen_on("127.0.0.1");
    proxy::set_option(listener.fd, IPPROTO_TCP, TCP_MAXSEG, 1400);
    const std::string chunk = pattern(1 << 16);
    std::optional<GuestEnd> last;
    for (int count = 0; count < 5 * streams; ++count) {
        last = connect();
        ASSERT_EQ(serve_some(chunk.substr(0, 8000)), 8000U);
        run_until_idle();
        stalled.push_back(std::move(server));
    }
    EXPECT_LE(host_memory(SK_MEMINFO_RCVBUF), 2 * share);
    EXPECT_EQ(read(*last, 8000), chunk.substr(0, 8000));
    server = std::move(stalled.back());
    for (int count = 0; count < 64; ++count) {
        EXPECT_TRUE(read(*last, serve_some(chunk.substr(0, 4000))) == chunk.substr(0, 4000));
    }
}

TEST_F(TightTcpTest, ASqueezedBufferComesBackToAReaderThatKeepsUp) {
    listen_on("127.0.0.1");
    proxy::set_option(listener.fd, IPPROTO_TCP, TCP_MAXSEG, 1400);
    const std::string chunk = pattern(8000);
    std::vector<GuestEnd> ends;
    for (int count = 0; count < 5 * streams; ++count) {
        if (server) stalled.push_back(std::move(server));
        ends.push_back(connect());
        ASSERT_EQ(serve_some(chunk), chunk.size());
        run_until_idle();
    }
    for (const GuestEnd& end : std::span(ends).first(ends.size() - 1)) close(end, ECONNRESET);
    run_until([&] { return host_sockets().size() == 1; });
    const std::size_t squeezed = host_memory(SK_MEMINFO_RCVBUF);

    resize(ends.back(), CIRCUIT_MAPPER, 64);
    EXPECT_EQ(read(ends.back(), chunk.size()), chunk);
    for (int count = 0; count < 16; ++count) {
        EXPECT_TRUE(read(ends.back(), serve_some(chunk)) == chunk);
    }
    EXPECT_GT(host_memory(SK_MEMINFO_RCVBUF), 2 * squeezed);
}

TEST(QuotaTest, GreedyVmsLeaveSomeForAModestOne) {
    proxy::Pool pool{{60, 100}, ProxyLimit::circuits};
    proxy::LimitsReached reached;
    std::deque<proxy::Quota> shares;
    std::vector<proxy::Lease> leases;
    std::vector<int> taken;
    for (int vm = 0; vm < 4; ++vm) {
        proxy::Quota& share = shares.emplace_back(pool, reached);
        taken.push_back(0);
        for (; auto lease = share.take(1); ++taken.back()) leases.push_back(std::move(*lease));
    }
    EXPECT_THAT(taken, testing::ElementsAre(50, 25, 12, 6));
    leases.clear();
    EXPECT_EQ(pool.used, 0U);
}

}  // namespace
}  // namespace circuit::test
