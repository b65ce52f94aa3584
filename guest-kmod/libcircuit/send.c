// SPDX-License-Identifier: MIT
#include <errno.h>
#include <sys/socket.h>

#include "mapping.h"

// What an IPv4 datagram holds. An IPv6 one holds CIRCUIT_DATAGRAM_MAX.
#define IPV4_DATAGRAM_MAX 65507U

static int send_by_socket(const struct circuit_mapping* mapping, const void* data, size_t length) {
    return send(mapping->socket, data, length, MSG_DONTWAIT | MSG_NOSIGNAL) < 0 ? -errno : 0;
}

// For a stream that takes no more: the error that a write would get.
static int send_error(const struct circuit_mapping* mapping) {
    const int error = send_by_socket(mapping, "", 0);
    return error != 0 ? error : -EPIPE;
}

static __u32 largest_datagram(const struct circuit_mapping* mapping) {
    static const __u8 mapped[12] = {[10] = 0xff, [11] = 0xff};
    const bool ipv4 = memcmp(mapping->terms.header.peer.address, mapped, sizeof(mapped)) == 0;
    return ipv4 ? IPV4_DATAGRAM_MAX : CIRCUIT_DATAGRAM_MAX;
}

int circuit_reserve(struct circuit_mapping* mapping, size_t least, void** data, size_t* length) {
    struct circuit_way* out = &mapping->out;
    const bool datagrams = mapping->terms.datagrams;
    const __u32 header = datagrams ? sizeof(struct circuit_datagram) : 0;
    out->loan = LOAN_NONE;
    if (least > (datagrams ? largest_datagram(mapping) : CIRCUIT_RESERVE_MAX)) return -EMSGSIZE;

    const bool finished = (circuit_load(&out->shared->flags) & CIRCUIT_STREAM_FINISHED) != 0;
    out->position = circuit_load(&out->shared->written);
    // Pairs with the peer's store: it is done with those bytes.
    const __u32 untrusted_unread = out->position - circuit_load(&out->shared->consumed);
    if (circuit_view_ended(mapping) || finished) {
        if (!datagrams) return send_error(mapping);
        // A UDP socket outlasts its circuit, and the ring is then a buffer like any other.
        if (!circuit_view_ended(mapping)) return -EAGAIN;
        out->loan = LOAN_SOCKET;
        out->length = largest_datagram(mapping);
    } else {
        if (untrusted_unread > out->size) return -EPROTO;
        const __u32 room = out->size - untrusted_unread;
        if (room == 0 || room < (datagrams ? CIRCUIT_FRAME_SIZE(least) : least)) return -EAGAIN;
        out->loan = LOAN_RING;
        out->length = datagrams ? (room & ~7U) - header : room;
        if (datagrams && out->length > largest_datagram(mapping)) {
            out->length = largest_datagram(mapping);
        }
    }
    *data = circuit_way_at(out, out->position) + header;
    *length = out->length;
    return 0;
}

// Returns the frame's size.
static __u32 complete_frame(const struct circuit_mapping* mapping, __u8* frame, __u32 length) {
    struct circuit_datagram header = mapping->terms.header;
    header.length = (__u16)length;
    memcpy(frame, &header, sizeof(header));
    memset(frame + sizeof(header) + length, 0, -length % 8);
    return CIRCUIT_FRAME_SIZE(length);
}

int circuit_commit(struct circuit_mapping* mapping, size_t length) {
    struct circuit_way* out = &mapping->out;
    const enum circuit_loan loan = out->loan;
    const bool datagrams = mapping->terms.datagrams;
    __u8* start = circuit_way_at(out, out->position);
    if (loan == LOAN_NONE || length > out->length) return -EINVAL;
    out->loan = LOAN_NONE;
    if (loan == LOAN_SOCKET) {
        return send_by_socket(mapping, start + sizeof(struct circuit_datagram), length);
    }
    // The bytes went with the ring. A datagram is simply lost, as one in flight would be.
    if (circuit_view_ended(mapping)) return datagrams ? 0 : send_error(mapping);

    const __u32 written =
        out->position + (datagrams ? complete_frame(mapping, start, length) : length);
    // Pairs with the peer's load.
    circuit_store(&out->shared->written, written);
    return circuit_wake_due(&out->shared->reader_wake, written) ? circuit_view_ring(mapping) : 0;
}
