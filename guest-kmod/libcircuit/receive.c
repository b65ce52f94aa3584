// SPDX-License-Identifier: MIT
#include <errno.h>
#include <sys/socket.h>

#include "mapping.h"

// A UDP socket answers EAGAIN even after shutdown(), and the module tells only a view that is live.
static bool is_shut(const struct circuit_mapping* mapping) {
    if (circuit_load(&mapping->status->shut) != 0) return true;
    struct pollfd socket = {.fd = mapping->socket, .events = POLLRDHUP};
    return circuit_view_ended(mapping) && poll(&socket, 1, 0) > 0 &&
           (socket.revents & POLLRDHUP) != 0;
}

// For all that is not plain input in the ring: earlier input, the end, and errors.
static int peek_by_socket(struct circuit_mapping* mapping, const void** data, size_t* length) {
    const ssize_t count =
        recv(mapping->socket, mapping->copy, sizeof(mapping->copy), MSG_PEEK | MSG_DONTWAIT);
    if (count < 0) {
        const int error = errno;
        return error == EAGAIN && is_shut(mapping) ? 0 : -error;
    }
    mapping->in.loan = LOAN_SOCKET;
    mapping->in.length = count;
    *data = mapping->copy;
    *length = count;
    return count > 0 || mapping->terms.datagrams;
}

static int consume_by_socket(struct circuit_mapping* mapping, size_t length) {
    const bool datagrams = mapping->terms.datagrams;
    while (datagrams || length > 0) {
        // Nothing is copied: a stream skips the bytes, and a datagram is cut down to none.
        const ssize_t count =
            recv(mapping->socket, NULL, datagrams ? 0 : length, MSG_TRUNC | MSG_DONTWAIT);
        if (count < 0) return datagrams && errno == EAGAIN ? 0 : -errno;
        if (datagrams || count == 0) break;
        length -= count;
    }
    return 0;
}

static bool is_for_us(const struct circuit_mapping* mapping,
                      const struct circuit_datagram* header) {
    const struct circuit_endpoint* peer = &mapping->terms.header.peer;
    return header->kind == CIRCUIT_DATAGRAM_DATA &&
           (!mapping->terms.outside ||
            (header->peer.port == peer->port &&
             memcmp(header->peer.address, peer->address, sizeof(peer->address)) == 0));
}

static int peek_frame(struct circuit_mapping* mapping, __u32 readable, const void** data,
                      size_t* length) {
    struct circuit_way* in = &mapping->in;
    struct circuit_datagram header;
    if (readable < sizeof(header)) return -EAGAIN;
    memcpy(&header, circuit_way_at(in, in->position), sizeof(header));
    // Keeps the compiler from reading the shared bytes again in place of the copy.
    __atomic_signal_fence(__ATOMIC_SEQ_CST);
    if (readable < CIRCUIT_FRAME_SIZE(header.length)) return -EAGAIN;
    if (!is_for_us(mapping, &header)) return peek_by_socket(mapping, data, length);
    in->loan = LOAN_RING;
    in->length = header.length;
    *data = circuit_way_at(in, in->position) + sizeof(header);
    *length = in->length;
    return 1;
}

int circuit_peek(struct circuit_mapping* mapping, const void** data, size_t* length) {
    struct circuit_way* in = &mapping->in;
    in->loan = LOAN_NONE;
    *data = NULL;
    *length = 0;
    if (circuit_view_ended(mapping) || circuit_load(&mapping->status->queued) != 0) {
        return peek_by_socket(mapping, data, length);
    }
    in->position = circuit_load(&in->shared->consumed);
    // Pairs with the peer's store: the bytes are there.
    const __u32 untrusted_readable = circuit_load(&in->shared->written) - in->position;
    // The module resets a circuit with such positions once it sees them.
    if (untrusted_readable > in->size) return peek_by_socket(mapping, data, length);
    if (untrusted_readable == 0) {
        const bool shut = circuit_load(&mapping->status->shut) != 0;
        return shut ? peek_by_socket(mapping, data, length) : -EAGAIN;
    }
    if (mapping->terms.datagrams) return peek_frame(mapping, untrusted_readable, data, length);
    in->loan = LOAN_RING;
    in->length = untrusted_readable;
    *data = circuit_way_at(in, in->position);
    *length = in->length;
    return 1;
}

static int consume_in_ring(struct circuit_mapping* mapping, __u32 length) {
    struct circuit_way* in = &mapping->in;
    in->position += length;
    // Pairs with the peer's load.
    circuit_store(&in->shared->consumed, in->position);
    const bool wake = circuit_wake_due(&in->shared->writer_wake, in->position);
    if (!circuit_view_ended(mapping)) return wake ? circuit_view_ring(mapping) : 0;

    // The socket has what was unread at the end, and that may include these bytes.
    if (in->loan == LOAN_RING) in->loan = LOAN_SOCKET;
    if (circuit_load(&mapping->status->consumed_at_end) == in->position) return 0;
    const int error = circuit_view_ring(mapping);
    return error != 0 ? error : consume_by_socket(mapping, length);
}

int circuit_consume(struct circuit_mapping* mapping, size_t length) {
    struct circuit_way* in = &mapping->in;
    const enum circuit_loan loan = in->loan;
    if (loan == LOAN_NONE || length > in->length) return -EINVAL;
    if (mapping->terms.datagrams) {
        in->loan = LOAN_NONE;
        length = CIRCUIT_FRAME_SIZE(in->length);
    } else {
        in->length -= length;
    }
    return loan == LOAN_RING ? consume_in_ring(mapping, length)
                             : consume_by_socket(mapping, length);
}
