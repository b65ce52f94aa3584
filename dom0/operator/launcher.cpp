// SPDX-License-Identifier: GPL-2.0-or-later
#include "operator/launcher.hpp"

#include <spawn.h>
#include <sys/syscall.h>
#include <sys/wait.h>

#include <array>
#include <csignal>

#include <fmt/core.h>

#include "operator/limits.hpp"

namespace circuit::control {
namespace {

constexpr std::size_t unit_name_max = 255;

// The child gets none of our blocked signals, variables or descriptors.
Result<pid_t> spawn(std::string program, std::string unit) {
    posix_spawnattr_t attributes;
    posix_spawnattr_init(&attributes);
    sigset_t signals;
    sigemptyset(&signals);
    posix_spawnattr_setsigmask(&attributes, &signals);
    sigaddset(&signals, SIGPIPE);
    posix_spawnattr_setsigdefault(&attributes, &signals);
    posix_spawnattr_setflags(&attributes, POSIX_SPAWN_SETSIGMASK | POSIX_SPAWN_SETSIGDEF);
    posix_spawn_file_actions_t actions;
    posix_spawn_file_actions_init(&actions);
    int error = posix_spawn_file_actions_addclosefrom_np(&actions, STDERR_FILENO + 1);

    std::string verb = "start";
    std::string option = "--no-ask-password";
    const std::array<char*, 5> arguments{program.data(), option.data(), verb.data(), unit.data()};
    const std::array<char*, 1> environment{};
    pid_t pid = 0;
    if (error == 0) {
        error = posix_spawnp(&pid, program.c_str(), &actions, &attributes, arguments.data(),
                             environment.data());
    }
    posix_spawn_file_actions_destroy(&actions);
    posix_spawnattr_destroy(&attributes);
    if (error != 0) return failure("cannot run systemctl", error);
    return pid;
}

void end_child(pid_t pid) {
    kill(pid, SIGKILL);
    waitpid(pid, nullptr, 0);
}

}  // namespace

std::string start_unit_name(std::string_view vm) {
    constexpr std::string_view plain =
        "abcdefghijklmnopqrstuvwxyzABCDEFGHIJKLMNOPQRSTUVWXYZ0123456789:_.";
    std::string instance;
    for (const char letter : vm) {
        if (letter == '/') {
            instance += '-';
        } else if (plain.find(letter) != plain.npos && (letter != '.' || !instance.empty())) {
            instance += letter;
        } else {
            instance += fmt::format("\\x{:02x}", static_cast<unsigned char>(letter));
        }
    }
    return "circuit-start@" + instance + ".service";
}

Launcher::~Launcher() {
    for (const auto& [vm, child] : children_) end_child(child.pid);
}

Result<> Launcher::start(const std::string& vm) {
    if (children_.contains(vm)) return {};
    if (children_.size() >= limits::running_starts) {
        return failure("too many VMs are starting", EAGAIN);
    }
    std::string unit = start_unit_name(vm);
    if (unit.size() > unit_name_max) return failure("cannot name the VM's unit", ENAMETOOLONG);
    const auto pid = spawn(systemctl_, std::move(unit));
    if (!pid) return error_of(pid);

    Fd handle(static_cast<int>(syscall(SYS_pidfd_open, *pid, 0)));
    auto watch = handle ? loop_.watch(handle.get(), EPOLLIN,
                                      [this, vm](std::uint32_t) { children_.at(vm).exited = true; })
                        : Result<Watch>(failure("cannot follow systemctl"));
    if (!watch) {
        end_child(*pid);
        return error_of(watch);
    }
    children_.emplace(vm, Child{*pid, std::move(handle), std::move(*watch)});
    return {};
}

void Launcher::settle() {
    for (auto next = children_.begin(); next != children_.end();) {
        if (!next->second.exited) {
            ++next;
            continue;
        }
        int status = -1;
        waitpid(next->second.pid, &status, 0);
        const std::string vm = next->first;
        next = children_.erase(next);
        ended_(vm, status == 0 ? ""
                               : fmt::format("its unit failed; see \"journalctl -u '{}'\"",
                                             start_unit_name(vm)));
    }
}

}  // namespace circuit::control
