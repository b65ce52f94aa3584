// SPDX-License-Identifier: GPL-2.0-or-later
#include "tool.hpp"

#include <fcntl.h>
#include <poll.h>
#include <spawn.h>
#include <sys/wait.h>
#include <unistd.h>

#include <array>
#include <cerrno>
#include <csignal>
#include <cstdlib>
#include <cstring>
#include <optional>
#include <sstream>

#include <fmt/core.h>

namespace circuit::cli {
namespace {

using Clock = std::chrono::steady_clock;

// Returns an error number.
int spawn(std::vector<std::string>& words, int output, pid_t& child) {
    std::vector<char*> argv(words.size() + 1);
    for (std::size_t i = 0; i < words.size(); ++i) argv[i] = words[i].data();
    posix_spawn_file_actions_t actions;
    posix_spawn_file_actions_init(&actions);
    posix_spawn_file_actions_adddup2(&actions, output, STDOUT_FILENO);
    posix_spawn_file_actions_addopen(&actions, STDIN_FILENO, "/dev/null", O_RDONLY, 0);
    posix_spawn_file_actions_addopen(&actions, STDERR_FILENO, "/dev/null", O_WRONLY, 0);
    const int error =
        posix_spawnp(&child, words.front().c_str(), &actions, nullptr, argv.data(), environ);
    posix_spawn_file_actions_destroy(&actions);
    return error;
}

std::optional<std::string> read_all(int fd, Clock::time_point deadline) {
    std::string text;
    std::array<char, 65536> block{};
    for (;;) {
        const auto left = std::chrono::ceil<std::chrono::milliseconds>(deadline - Clock::now());
        pollfd readable{.fd = fd, .events = POLLIN, .revents = 0};
        if (left.count() <= 0 || poll(&readable, 1, static_cast<int>(left.count())) <= 0) return {};
        const auto count = read(fd, block.data(), block.size());
        if (count < 0) return {};
        if (count == 0) return text;
        text.append(block.data(), count);
    }
}

}  // namespace

bool has_tool(const std::string& name) {
    const char* path = std::getenv("PATH");
    std::istringstream folders(path == nullptr ? "/bin:/usr/bin" : path);
    for (std::string folder; std::getline(folders, folder, ':');) {
        if (access(fmt::format("{}/{}", folder, name).c_str(), F_OK) == 0) return true;
    }
    return false;
}

tl::expected<std::string, std::string> run_tool(std::vector<std::string> words,
                                                std::chrono::seconds timeout) {
    const auto fail = [&words](const std::string& cause) {
        return tl::make_unexpected(fmt::format("\"{}\" {}", words.front(), cause));
    };
    std::array<int, 2> ends{};
    if (pipe2(ends.data(), O_CLOEXEC) < 0) return fail(strerror(errno));
    pid_t child = 0;
    const int error = spawn(words, ends[1], child);
    close(ends[1]);
    auto output = error == 0 ? read_all(ends[0], Clock::now() + timeout) : std::nullopt;
    close(ends[0]);
    if (error != 0) return fail(fmt::format("cannot be run: {}", strerror(error)));

    if (!output) kill(child, SIGKILL);
    int status = 0;
    waitpid(child, &status, 0);
    if (!output) return fail(fmt::format("did not finish within {} s", timeout.count()));
    if (!WIFEXITED(status) || WEXITSTATUS(status) != 0) return fail("failed");
    return std::move(*output);
}

}  // namespace circuit::cli
