/* SPDX-License-Identifier: MIT */
/*
 * A view: one circuit's rings in a process. This is what libcircuit and the module share, and
 * docs/abi.md gives the rules. Programs use <circuit/circuit.h>.
 */
#ifndef CIRCUIT_VIEW_H
#define CIRCUIT_VIEW_H

#include <linux/ioctl.h>

#include "abi.h"

#define CIRCUIT_VIEW_DEVICE "/dev/circuit"

/* The smaller rings that a view makes do with. Half of one holds the largest frame. */
#define CIRCUIT_VIEW_LEAST_RING (256U << 10)

struct circuit_view_request {
	__s32 socket;
	/* The rest is the module's answer. */
	__u32 send_size;
	__u32 receive_size;
	__u8 side; /* enum circuit_side: this end writes circuit_control.from[side]. */
	__u8 datagrams; /* The rings hold frames. */
	__u8 outside; /* Frames may be from other peers than header.peer. */
	__u8 reserved[9];
	struct circuit_datagram
		header; /* For each frame that the process sends, but for the length. */
};

/* Only the module writes this page, and no other domain sees it. */
struct circuit_view_status {
	__u32 ended; /* The rings are private copies now, and the socket has whatever is left. */
	__u32 consumed_at_end; /* The last read position that the socket has learnt of. */
	__u32 queued; /* The socket holds input that comes before the ring's. */
	__u32 shut; /* Once the ring is empty, the socket has an end of file or an error. */
};

/* Each ring is there twice in a row, so that no run of bytes wraps. */
#define CIRCUIT_VIEW_CONTROL_OFFSET CIRCUIT_PAGE_SIZE
#define CIRCUIT_VIEW_RINGS_OFFSET (CIRCUIT_VIEW_CONTROL_OFFSET + CIRCUIT_PAGE_SIZE)
#define CIRCUIT_VIEW_SIZE(send_size, receive_size)                                                 \
	(CIRCUIT_VIEW_RINGS_OFFSET + 2 * ((size_t)(send_size) + (receive_size)))

#define CIRCUIT_VIEW_ATTACH _IOWR(0xc7, 1, struct circuit_view_request)
/* Rings the peer's bell. After the end, it returns once the socket has what was left. */
#define CIRCUIT_VIEW_RING _IO(0xc7, 2)

CIRCUIT_ASSERT_SIZE(circuit_view_request, 56);
CIRCUIT_ASSERT_OFFSET(circuit_view_request, header, 24);
CIRCUIT_ASSERT_SIZE(circuit_view_status, 16);

#endif /* CIRCUIT_VIEW_H */
