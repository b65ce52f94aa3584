// The commands that run on this node for `lab exec`, one for each session.
#pragma once

#include <map>
#include <string>

#include "link.hpp"

namespace lab {

class Commands {
  public:
    explicit Commands(Link& host) : host_(host) {}
    Commands(const Commands&) = delete;
    ~Commands();

    void handle(const Frame& frame);
    void watch(Poller& poller) const;
    void service(const Poller& poller);

  private:
    struct Command {
        std::uint32_t session = 0;
        std::uint16_t node = 0;
        pid_t pid = 0;  // Also its process group.
        Fd exited, input, output, error;
        std::string pending_input;
        bool input_ended = false;
        std::uint32_t uncredited_input = 0;
        std::int64_t output_credit = window;
    };

    void start(const Frame& frame);
    void feed(Command& command);
    void forward(Command& command, Fd& pipe, Kind kind);
    void finish(Command& command);
    void send(const Command& command, Kind kind, std::string payload);
    void send(const Command& command, Kind kind, std::uint32_t number);

    Link& host_;
    std::map<std::uint32_t, Command> running_;
};

}  // namespace lab
