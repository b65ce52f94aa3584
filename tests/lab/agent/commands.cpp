#include "commands.hpp"

#include <fcntl.h>
#include <spawn.h>
#include <sys/ioctl.h>
#include <sys/syscall.h>
#include <sys/wait.h>

#include <array>
#include <csignal>
#include <cstring>
#include <ctime>

namespace lab {
namespace {

// Makes a pipe and returns the command's end of it. Only our end is non-blocking.
Fd make_pipe(Fd& ours, bool we_read) {
    std::array<int, 2> ends{};
    require(pipe2(ends.data(), O_CLOEXEC) == 0, "pipe");
    ours = Fd(ends[we_read ? 0 : 1]);
    fcntl(ours.get(), F_SETFL, O_NONBLOCK);
    return Fd(ends[we_read ? 1 : 0]);
}

pid_t spawn(std::string words, const std::array<Fd, 3>& streams) {
    std::vector<char*> argv;
    for (std::size_t at = 0; at < words.size(); at += std::strlen(&words[at]) + 1) {
        argv.push_back(&words[at]);
    }
    argv.push_back(nullptr);

    posix_spawn_file_actions_t actions;
    posix_spawn_file_actions_init(&actions);
    for (int fd = 0; fd < 3; ++fd) {
        posix_spawn_file_actions_adddup2(&actions, streams[fd].get(), fd);
    }
    posix_spawn_file_actions_addclosefrom_np(&actions, 3);

    posix_spawnattr_t attributes;
    posix_spawnattr_init(&attributes);
    sigset_t every_signal;
    sigfillset(&every_signal);
    posix_spawnattr_setsigdefault(&attributes, &every_signal);
    posix_spawnattr_setflags(&attributes, POSIX_SPAWN_SETSID | POSIX_SPAWN_SETSIGDEF);

    pid_t pid = 0;
    const int failure =
        posix_spawnp(&pid, words.c_str(), &actions, &attributes, argv.data(), environ);
    posix_spawnattr_destroy(&attributes);
    posix_spawn_file_actions_destroy(&actions);
    errno = failure;
    require(failure == 0, words.c_str());
    return pid;
}

void set_clock(const std::string& payload) {
    timespec now{};
    payload.copy(reinterpret_cast<char*>(&now), sizeof now);
    require(clock_settime(CLOCK_REALTIME, &now) == 0, "clock_settime");
}

}  // namespace

Commands::~Commands() {
    for (const auto& [session, command] : running_) kill(-command.pid, SIGKILL);
}

void Commands::handle(const Frame& frame) {
    if (frame.kind == Kind::clock) return set_clock(frame.payload);
    if (frame.kind == Kind::start) return start(frame);
    const auto found = running_.find(frame.session);
    if (found == running_.end()) return;
    Command& command = found->second;

    if (frame.kind == Kind::input) {
        if (command.input) command.pending_input += frame.payload;
        command.input_ended = frame.payload.empty();
        feed(command);
    } else if (frame.kind == Kind::credit) {
        std::uint32_t count = 0;
        frame.payload.copy(reinterpret_cast<char*>(&count), sizeof count);
        command.output_credit += count;
    } else if (frame.kind == Kind::kill) {
        kill(-command.pid, SIGKILL);
    }
}

void Commands::watch(Poller& poller) const {
    for (const auto& [session, command] : running_) {
        poller.add(command.exited.get(), POLLIN);
        if (!command.pending_input.empty()) poller.add(command.input.get(), POLLOUT);
        if (command.output_credit <= 0) continue;
        poller.add(command.output.get(), POLLIN);
        poller.add(command.error.get(), POLLIN);
    }
}

void Commands::service(const Poller& poller) {
    for (auto& [session, command] : running_) {
        if (poller.ready(command.input.get())) feed(command);
        if (poller.ready(command.output.get())) forward(command, command.output, Kind::output);
        if (poller.ready(command.error.get())) forward(command, command.error, Kind::error);
        if (poller.ready(command.exited.get())) finish(command);
    }
    std::erase_if(running_, [](const auto& entry) { return !entry.second.exited; });
}

void Commands::start(const Frame& frame) {
    Command command;
    command.session = frame.session;
    command.node = frame.node;
    try {
        command.pid =
            spawn(frame.payload, {make_pipe(command.input, false), make_pipe(command.output, true),
                                  make_pipe(command.error, true)});
    } catch (const std::system_error& failure) {
        send(command, Kind::error, std::string(failure.what()) + '\n');
        // The statuses that a shell would give.
        return send(command, Kind::exit, failure.code().value() == ENOENT ? 127 : 126);
    }
    // This cannot run out of descriptors: the command's three ends have just been closed.
    command.exited = Fd(static_cast<int>(syscall(SYS_pidfd_open, command.pid, 0)));
    require(static_cast<bool>(command.exited), "pidfd_open");
    running_.emplace(frame.session, std::move(command));
}

void Commands::feed(Command& command) {
    std::string& pending = command.pending_input;
    if (!pending.empty()) {
        const ssize_t count = write(command.input.get(), pending.data(), pending.size());
        if (count >= 0) {
            pending.erase(0, count);
            command.uncredited_input += count;
        } else if (errno != EAGAIN) {
            pending.clear();
            command.input = Fd();
        }
    }
    if (command.uncredited_input >= window / 2) {
        send(command, Kind::credit, std::exchange(command.uncredited_input, 0));
    }
    if (pending.empty() && command.input_ended) command.input = Fd();
}

// Sends on what the pipe holds now, and closes it at its end.
void Commands::forward(Command& command, Fd& pipe, Kind kind) {
    int held = 0;
    if (!pipe || ioctl(pipe.get(), FIONREAD, &held) != 0) return;
    std::string bytes(std::max(held, 1), '\0');
    const ssize_t count = read(pipe.get(), bytes.data(), bytes.size());
    if (count == 0) pipe = Fd();
    if (count <= 0) return;
    bytes.resize(count);
    command.output_credit -= count;
    send(command, kind, std::move(bytes));
}

// The session ends with the command and not with its pipes, which a daemon may have inherited.
void Commands::finish(Command& command) {
    int status = 0;
    if (waitpid(command.pid, &status, WNOHANG) != command.pid) return;
    forward(command, command.output, Kind::output);
    forward(command, command.error, Kind::error);
    send(command, Kind::exit, WIFSIGNALED(status) ? 128 + WTERMSIG(status) : WEXITSTATUS(status));
    command.exited = Fd();
}

void Commands::send(const Command& command, Kind kind, std::string payload) {
    host_.send({command.session, command.node, kind, std::move(payload)});
}

void Commands::send(const Command& command, Kind kind, std::uint32_t number) {
    send(command, kind, std::string(reinterpret_cast<const char*>(&number), sizeof number));
}

}  // namespace lab
