// SPDX-License-Identifier: MIT
// libcircuit: reading and writing a socket's circuit in place. docs/zero-copy.md is the manual.
//
// Each function that can fail returns a negative errno. Only circuit_map() and circuit_wait() ever
// wait. One thread may send while another receives.
#ifndef CIRCUIT_CIRCUIT_H
#define CIRCUIT_CIRCUIT_H

#include <poll.h>
#include <stddef.h>

#ifdef __cplusplus
extern "C" {
#endif

// The most that circuit_reserve() can be asked for on a stream.
#define CIRCUIT_RESERVE_MAX 131072U

struct circuit_mapping;

// Maps a connected TCP or UDP socket, which must stay open until circuit_unmap(). After any error
// the socket works as before; -EOPNOTSUPP says that it is no circuit.
int circuit_map(int socket, struct circuit_mapping** mapping);
// Leaves the socket open, with whatever has not been consumed. Takes NULL.
void circuit_unmap(struct circuit_mapping* mapping);

// Gives all the free room, if that is at least `least` bytes; else -EAGAIN.
int circuit_reserve(struct circuit_mapping* mapping, size_t least, void** data, size_t* length);
// Sends the first `length` bytes of that room, as one datagram on a UDP socket. The rest is void.
int circuit_commit(struct circuit_mapping* mapping, size_t length);

// Returns 1 with the bytes that have come or the next datagram, 0 at the end of file, or -EAGAIN.
// The peer can change them at any time, even between two reads: check a copy, and use that copy.
int circuit_peek(struct circuit_mapping* mapping, const void** data, size_t* length);
// Gives back the first `length` of those bytes, or the whole datagram.
int circuit_consume(struct circuit_mapping* mapping, size_t length);

// As poll() on the socket, with POLLIN or POLLOUT. Returns the events, or 0 when the time is up.
int circuit_wait(struct circuit_mapping* mapping, short events, int timeout_ms);

#ifdef __cplusplus
}
#endif

#endif  // CIRCUIT_CIRCUIT_H
