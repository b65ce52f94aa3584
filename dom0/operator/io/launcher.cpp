// SPDX-License-Identifier: GPL-2.0-or-later
#include "operator/io/launcher.hpp"

#include <sys/socket.h>

#include <array>

#include <fmt/core.h>

#include "common/unix_socket.hpp"
#include "operator/model/limits.hpp"

namespace circuit::control {
namespace {

constexpr std::size_t unit_name_max = 255;

// The answer is one short write, so it comes whole.
bool reads_as_started(const Fd& socket) {
    std::array<char, 16> answer{};
    const ssize_t count = recv(socket.get(), answer.data(), answer.size(), 0);
    return count > 0 && std::string_view(answer.data(), count) == "started\n";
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

Result<> Launcher::start(const std::string& vm) {
    if (requests_.contains(vm)) return {};
    if (requests_.size() >= limits::running_starts) {
        return failure("too many VMs are starting", EAGAIN);
    }
    if (start_unit_name(vm).size() > unit_name_max) {
        return failure("cannot name the VM's unit", ENAMETOOLONG);
    }
    if (vm.find('\n') != std::string::npos) return failure("cannot name the VM's unit", EINVAL);

    auto socket = connect_unix(socket_path_);
    if (!socket) return failure("cannot reach circuit-launcher.socket", socket.error().code);
    const std::string line = vm + '\n';
    if (send(socket->get(), line.data(), line.size(), MSG_NOSIGNAL) != std::ssize(line) ||
        shutdown(socket->get(), SHUT_WR) < 0) {
        return failure("cannot write to circuit-launcher.socket");
    }
    auto watch = loop_.watch(socket->get(), EPOLLIN,
                             [this, vm](std::uint32_t) { requests_.at(vm).answered = true; });
    if (!watch) return error_of(watch);
    requests_.emplace(vm, Request{std::move(*socket), std::move(*watch)});
    return {};
}

void Launcher::settle() {
    for (auto next = requests_.begin(); next != requests_.end();) {
        if (!next->second.answered) {
            ++next;
            continue;
        }
        const bool started = reads_as_started(next->second.socket);
        const std::string vm = next->first;
        next = requests_.erase(next);
        ended_(vm, started ? ""
                           : fmt::format("its unit failed; see \"journalctl -u '{}'\"",
                                         start_unit_name(vm)));
    }
}

}  // namespace circuit::control
