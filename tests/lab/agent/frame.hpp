// What the agents and the host say to each other. xenlab/wire.py is the host's copy.
#pragma once

#include <cstdint>
#include <string>

namespace lab {

enum class Kind : std::uint16_t {
    start,      // To a node: the command's words, each ended by a zero byte.
    input,      // To a node: standard input; empty at its end.
    kill,       // To a node: the client has gone.
    credit,     // Either way: a count of stream bytes that have been passed on.
    output,     // From a node: standard output.
    error,      // From a node: standard error.
    exit,       // From a node: the exit status, and the session's last frame.
    node_up,    // From dom0: the node takes commands.
    node_down,  // From dom0: the node has gone, and its sessions with it.
    clock,      // To a node that has come up: the host's time, as a timespec.
};

// Stream bytes that a session may have under way in each direction. A stalled client thus stalls
// only its own command, and nothing on the way needs a limit of its own.
inline constexpr std::uint32_t window = 256 * 1024;

struct Header {
    std::uint32_t session;
    std::uint16_t node;  // 0 for dom0, N for vmN.
    Kind kind;
    std::uint32_t length;
};
static_assert(sizeof(Header) == 12);

struct Frame {
    std::uint32_t session;
    std::uint16_t node;
    Kind kind;
    std::string payload;
};

}  // namespace lab
