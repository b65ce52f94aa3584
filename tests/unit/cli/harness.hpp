// SPDX-License-Identifier: GPL-2.0-or-later
// Runs the real circuit-admin, against a socket that plays the operator.
#pragma once

#include <fcntl.h>
#include <spawn.h>
#include <sys/socket.h>
#include <sys/un.h>
#include <sys/wait.h>
#include <unistd.h>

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
};

// With `out_device`, standard output goes there and is not collected.
inline Outcome run_admin(std::vector<std::string> arguments, const char* out_device = nullptr,
                         std::string environment = "TERM=xterm") {
    const ScratchFolder folder;
    const auto out = folder.write("out", "");
    const auto err = folder.write("err", "");
    posix_spawn_file_actions_t actions;
    posix_spawn_file_actions_init(&actions);
    posix_spawn_file_actions_addopen(&actions, STDOUT_FILENO,
                                     out_device != nullptr ? out_device : out.c_str(),
                                     O_WRONLY | O_NOCTTY, 0);
    posix_spawn_file_actions_addopen(&actions, STDERR_FILENO, err.c_str(), O_WRONLY, 0);

    arguments.insert(arguments.begin(), CIRCUIT_ADMIN);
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

    // Serves one client these bytes.
    void answer(std::string reply) {
        server_ = std::thread([this, reply = std::move(reply)] {
            const int client = accept4(listener_, nullptr, nullptr, SOCK_CLOEXEC);
            if (client < 0) return;
            for (char byte = 0; byte != '\n' && read(client, &byte, 1) == 1;) request_ += byte;
            send(client, reply.data(), reply.size(), MSG_NOSIGNAL);
            close(client);
        });
    }

    // What that client sent.
    const std::string& request() {
        shutdown(listener_, SHUT_RDWR);
        server_.join();
        return request_;
    }

  private:
    ScratchFolder folder_;
    int listener_ = must(socket(AF_UNIX, SOCK_STREAM | SOCK_CLOEXEC, 0));
    std::string request_;
    std::thread server_;
};

}  // namespace circuit::testing
