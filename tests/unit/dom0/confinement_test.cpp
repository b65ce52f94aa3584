// SPDX-License-Identifier: GPL-2.0-or-later
// The daemons' filters of system calls, each tried in a child, and the operator's way to start VMs.
#include "operator/confinement.hpp"

#include <fcntl.h>
#include <linux/netlink.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/socket.h>

#include <csignal>
#include <filesystem>
#include <future>
#include <thread>

#include <gmock/gmock.h>

#include "common/log.hpp"
#include "common/unix_socket.hpp"
#include "operator/io/launcher.hpp"
#include "proxy/confinement.hpp"

namespace circuit::test {
namespace {

using Restrict = Result<> (*)();

Result<> restrict_proxy() { return proxy::restrict_syscalls(false); }

[[noreturn]] void run_filtered(Restrict restrict, const std::function<void()>& action) {
    if (!restrict()) _exit(1);
    action();
    _exit(0);
}

void expect_allowed(Restrict restrict, const std::function<void()>& action) {
    EXPECT_EXIT(run_filtered(restrict, action), testing::ExitedWithCode(0), "");
}

void expect_stopped(Restrict restrict, const std::function<void()>& action) {
    EXPECT_EXIT(run_filtered(restrict, action), testing::KilledBySignal(SIGSYS), "");
}

class FilterTest : public testing::Test {
  protected:
    void SetUp() override {
#ifdef CIRCUIT_SANITIZED
        GTEST_SKIP() << "a sanitizer's build has no filter";
#endif
    }

    static constexpr std::array<Restrict, 2> both{control::restrict_syscalls, restrict_proxy};
};

TEST_F(FilterTest, ThreadsSocketsAndLoggingWork) {
    for (const Restrict restrict : both) {
        expect_allowed(restrict, [] {
            std::thread([] { log(Level::info, "from a thread"); }).join();
            if (!Fd(socket(AF_INET, SOCK_STREAM, 0))) _exit(1);
        });
    }
}

TEST_F(FilterTest, AForbiddenCallKillsTheProcess) {
    for (const Restrict restrict : both) {
        expect_stopped(restrict, [] { execl("/bin/true", "true", nullptr); });
        expect_stopped(restrict, [] { fork(); });
        expect_stopped(restrict, [] { kill(getpid(), 0); });
        expect_stopped(restrict, [] { std::ignore = setuid(getuid()); });
    }
}

TEST_F(FilterTest, AForbiddenArgumentKillsTheProcess) {
    for (const Restrict restrict : both) {
        expect_stopped(restrict, [] { socket(AF_PACKET, SOCK_DGRAM, 0); });
        expect_stopped(restrict, [] { ioctl(-1, SIOCGIFFLAGS, nullptr); });
        expect_stopped(restrict, [] {
            std::ignore = mmap(nullptr, 1, PROT_EXEC, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
        });
    }
}

TEST_F(FilterTest, NeitherDaemonHasTheOthersCalls) {
    const auto routes = [] { socket(AF_NETLINK, SOCK_RAW, NETLINK_ROUTE); };
    const auto tables = [] { socket(AF_NETLINK, SOCK_RAW, NETLINK_NETFILTER); };
    const auto remove = [] { unlink(""); };
    expect_allowed(control::restrict_syscalls, routes);
    expect_stopped(restrict_proxy, routes);
    expect_allowed(restrict_proxy, tables);
    expect_stopped(control::restrict_syscalls, tables);
    expect_allowed(control::restrict_syscalls, remove);
    expect_stopped(restrict_proxy, remove);
}

TEST_F(FilterTest, AThreadFromBeforeTheFilterIsBoundToo) {
    const auto child = [] {
        std::promise<void> filtered;
        std::thread earlier([&] {
            filtered.get_future().wait();
            kill(getpid(), 0);
        });
        run_filtered(restrict_proxy, [&] {
            filtered.set_value();
            earlier.join();
        });
    };
    EXPECT_EXIT(child(), testing::KilledBySignal(SIGSYS), "");
}

class LauncherSocketTest : public testing::Test {
  protected:
    ~LauncherSocketTest() override { std::filesystem::remove(path); }

    // Plays the far end of one start, and returns the failure that is reported.
    std::string answer_with(const std::string& answer) {
        const Fd listener = listen_unix(path).value();
        EXPECT_TRUE(launcher.start("a b"));
        EXPECT_TRUE(launcher.start("a b"));
        Fd request = accept_privileged(listener).value();
        EXPECT_FALSE(accept_privileged(listener)) << "the second start joins the first";
        std::array<char, 16> name{};
        EXPECT_EQ(read(request.get(), name.data(), name.size()), 4);
        EXPECT_STREQ(name.data(), "a b\n");
        EXPECT_EQ(write(request.get(), answer.data(), answer.size()), std::ssize(answer));
        request.reset();
        EXPECT_TRUE(loop.step(Duration::zero()).value());
        launcher.settle();
        return std::exchange(outcome, "none");
    }

    std::string path = testing::TempDir() + "circuit-launcher-" + std::to_string(getpid());
    std::string outcome = "none";
    EventLoop loop = EventLoop::create().value();
    control::Launcher launcher{
        loop, path, [this](const std::string&, const std::string& why) { outcome = why; }};
};

TEST_F(LauncherSocketTest, OnlyTheRightAnswerIsASuccess) {
    EXPECT_EQ(answer_with("started\n"), "");
    EXPECT_THAT(answer_with(""), testing::HasSubstr(R"(circuit-start@a\x20b.service)"));
    EXPECT_THAT(answer_with("start"), testing::HasSubstr("failed"));
}

TEST_F(LauncherSocketTest, AMissingSocketAndAnImpossibleNameAreErrors) {
    EXPECT_EQ(launcher.start("web").error().code, ENOENT);
    EXPECT_EQ(launcher.start("web\ndb").error().code, EINVAL);
    EXPECT_EQ(launcher.start(std::string(250, 'x')).error().code, ENAMETOOLONG);
}

}  // namespace
}  // namespace circuit::test
