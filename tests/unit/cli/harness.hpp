// SPDX-License-Identifier: GPL-2.0-or-later
// Runs the real circuit-admin, against a socket that plays the operator.
#pragma once

#include <fcntl.h>
#include <spawn.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <sys/wait.h>
#include <unistd.h>

#include <algorithm>
#include <array>
#include <string>
#include <thread>
#include <vector>

#include "../policy/scratch_folder.hpp"

namespace circuit::testing {

inline int must(int result) {
    if (result < 0) throw std::system_error(errno, std::generic_category());
    return result;
}

struct Outcome {
    int status = -1;
    std::string out;
    std::string err;
    std::string requests = {};  // that reached the mock operator
};

// With `out_device`, standard output goes there and is not collected.
inline Outcome run(std::vector<std::string> arguments, const char* out_device,
                   std::string environment) {
    const ScratchFolder folder;
    const auto out = folder.write("out", "");
    const auto err = folder.write("err", "");
    posix_spawn_file_actions_t actions;
    posix_spawn_file_actions_init(&actions);
    posix_spawn_file_actions_addopen(&actions, STDOUT_FILENO,
                                     out_device != nullptr ? out_device : out.c_str(),
                                     O_WRONLY | O_NOCTTY, 0);
    posix_spawn_file_actions_addopen(&actions, STDERR_FILENO, err.c_str(), O_WRONLY, 0);

    std::vector<char*> argv(arguments.size() + 1);
    for (std::size_t i = 0; i < arguments.size(); ++i) argv[i] = arguments[i].data();
    const std::array<char*, 2> envp{environment.data(), nullptr};
    pid_t child = 0;
    const int error = posix_spawn(&child, argv[0], &actions, nullptr, argv.data(), envp.data());
    posix_spawn_file_actions_destroy(&actions);
    if (error != 0) throw std::system_error(error, std::generic_category());

    int status = 0;
    must(waitpid(child, &status, 0));
    return {WIFEXITED(status) ? WEXITSTATUS(status) : -1, read_file(out), read_file(err)};
}

inline Outcome run_admin(std::vector<std::string> arguments, const char* out_device = nullptr,
                         std::string environment = "TERM=xterm") {
    arguments.insert(arguments.begin(), CIRCUIT_ADMIN);
    return run(std::move(arguments), out_device, std::move(environment));
}

// Until answer() is called it listens and never accepts, as a stopped operator does.
class MockOperator {
  public:
    MockOperator() {
        sockaddr_un address{.sun_family = AF_UNIX, .sun_path = {}};
        path().copy(address.sun_path, sizeof address.sun_path - 1);
        must(bind(listener_, reinterpret_cast<const sockaddr*>(&address), sizeof address));
        must(listen(listener_, 0));
    }
    MockOperator(const MockOperator&) = delete;
    MockOperator& operator=(const MockOperator&) = delete;
    ~MockOperator() {
        shutdown(listener_, SHUT_RDWR);  // ends an accept() that nobody came for
        if (server_.joinable()) server_.join();
        close(listener_);
    }

    [[nodiscard]] std::string path() const { return folder_.path("admin.sock"); }

    // Serves each of these to one client, in turn.
    void answer(std::vector<std::string> replies) {
        server_ = std::thread([this, replies = std::move(replies)] {
            for (const std::string& reply : replies) {
                const int client = accept4(listener_, nullptr, nullptr, SOCK_CLOEXEC);
                if (client < 0) return;
                for (char byte = 0; byte != '\n' && read(client, &byte, 1) == 1;) requests_ += byte;
                send(client, reply.data(), reply.size(), MSG_NOSIGNAL);
                close(client);
            }
        });
    }

    // What those clients sent.
    const std::string& requests() {
        shutdown(listener_, SHUT_RDWR);
        server_.join();
        return requests_;
    }

  private:
    ScratchFolder folder_;
    int listener_ = must(socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0));
    std::string requests_;
    std::thread server_;
};

inline Outcome converse(std::vector<std::string> arguments, std::vector<std::string> answers,
                        std::string environment = "TZ=UTC") {
    MockOperator mock;
    mock.answer(std::move(answers));
    arguments.insert(arguments.end(), {"--socket", mock.path()});
    auto outcome = run_admin(std::move(arguments), nullptr, std::move(environment));
    outcome.requests = mock.requests();
    return outcome;
}

inline Outcome ask(std::vector<std::string> arguments, const std::string& answer) {
    return converse(std::move(arguments), {answer});
}

// The manual's example of a command's result, so that the two cannot drift apart.
inline std::string documented(const std::string& command) {
    const auto manual = read_file(CIRCUIT_SOURCE_DIR "/docs/admin.md");
    const auto start = manual.find("```json", manual.find("### `" + command + "`")) + 7;
    return manual.substr(start, manual.find("```", start) - start);
}

inline std::string with(std::string text, const std::string& old_part,
                        const std::string& new_part) {
    return text.replace(text.find(old_part), old_part.size(), new_part);
}

inline std::string reply(std::string result) {
    std::replace(result.begin(), result.end(), '\n', ' ');
    return R"({"version":1,"result":)" + result + "}\n";
}

}  // namespace circuit::testing

#define EXPECT_HOLDS(text, part) EXPECT_PRED_FORMAT2(::testing::IsSubstring, part, text)
#define EXPECT_LACKS(text, part) EXPECT_PRED_FORMAT2(::testing::IsNotSubstring, part, text)
