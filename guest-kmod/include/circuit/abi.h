/* SPDX-License-Identifier: MIT */
/*
 * Everything that crosses a domain boundary: shared pages and messages. docs/abi.md gives the
 * order of the messages.
 *
 * Integers are little-endian, errors are Linux's errno numbers, and reserved fields are written as
 * zero and ignored. A message may be longer than its struct, so that fields can be appended.
 */
#ifndef CIRCUIT_ABI_H
#define CIRCUIT_ABI_H

#include <linux/types.h>
#ifdef __KERNEL__
#include <linux/build_bug.h>
#include <linux/stddef.h>
#else
#include <assert.h>
#include <stddef.h>
#endif

#define CIRCUIT_ABI_VERSION 1

/* Each end of a control channel offers its features, and uses those that both have. */
#define CIRCUIT_FEATURE_UDP (1U << 0)
#define CIRCUIT_FEATURE_SHARES (1U << 1)
/* In WELCOME only if the end should keep its links, and announce them. */
#define CIRCUIT_FEATURE_RESUME (1U << 2)

#define CIRCUIT_PAGE_SIZE 4096U

/*
 * The guest publishes <root>/<epoch>/ring-ref and <root>/<epoch>/event-channel as a vchan server
 * does, and then the decimal epoch in <root>/epoch. Each epoch serves one connection.
 */
#define CIRCUIT_XENSTORE_ROOT "data/circuit"

/* ---- One direction of a byte stream ---- */

/* The other side rings once its position has reached @at, and clears @armed. */
struct circuit_wake {
	__u32 armed;
	__u32 at;
};

#define CIRCUIT_STREAM_FINISHED (1U << 0) /* No byte follows @written. */
#define CIRCUIT_STREAM_RESET (1U << 1) /* The writer has given up; its CLOSE says why. */

/* Positions count the bytes of the stream, modulo 2^32. */
struct circuit_direction {
	__u32 written;
	__u32 generation; /* Goes up by one when the writer moves to another ring. */
	__u32 flags;
	__u32 reserved0;
	/* Urgent bytes so far in the high half; the position of the latest in the low half. */
	__u64 urgent;
	__u32 reserved1[10];

	__u32 consumed;
	__u32 reserved2[15];

	struct circuit_wake reader_wake;
	__u32 reserved3[14];

	struct circuit_wake writer_wake;
	__u32 reserved4[14];
};

/* Directions and bells are indexed by a side. The owner of a link need not own its circuits. */
enum circuit_side {
	CIRCUIT_OWNER = 0, /* Provides the memory. */
	CIRCUIT_MAPPER = 1,
};

/* ---- A circuit: two pages, with the control area and the two smallest rings ---- */

struct circuit_control {
	__u64 nonce;
	__u64 reserved[7];
	struct circuit_direction from[2];
};

#define CIRCUIT_BASE_PAGES 2U
#define CIRCUIT_BASE_RING_OFFSET(writer) ((writer) == CIRCUIT_OWNER ? 2048U : 4096U)
#define CIRCUIT_BASE_RING_SIZE(writer) ((writer) == CIRCUIT_OWNER ? 2048U : 4096U)

/* A larger ring is a power of two of pages of its own. */
#define CIRCUIT_RING_MAX_PAGES 512U

/* An IPv4 address is written as ::ffff:a.b.c.d. */
struct circuit_endpoint {
	__u8 address[16];
	__u16 port;
	__u16 reserved;
};

enum circuit_datagram_kind {
	CIRCUIT_DATAGRAM_DATA = 0,
	/* A datagram to @peer met @error. The payload is the start of that datagram. */
	CIRCUIT_DATAGRAM_ERROR = 1,
};

/*
 * A UDP circuit is a stream of frames: this header, the payload, and zeros up to a multiple of 8.
 * A frame may be larger than the ring, so its reader must be able to take it in parts.
 */
struct circuit_datagram {
	__u16 length;
	__u8 kind;
	__u8 tos;
	__u8 ttl;
	__u8 reserved;
	__u16 error;
	__u32 mtu; /* With EMSGSIZE. */
	/* The outside party, on a circuit to the proxy. A direct circuit ignores it. */
	struct circuit_endpoint peer;
};

#define CIRCUIT_DATAGRAM_MAX 65527U
#define CIRCUIT_FRAME_SIZE(length)                                                                 \
	((__u32)sizeof(struct circuit_datagram) + (((__u32)(length) + 7U) & ~7U))

/* ---- A link: six pages and one event channel for a pair of domains ---- */

#define CIRCUIT_BELLS 16384U
#define CIRCUIT_BELL_WORDS (CIRCUIT_BELLS / 64U)
#define CIRCUIT_BELL_GROUPS (CIRCUIT_BELL_WORDS / 64U)
/* Stands for the link's message rings. Each side numbers its circuits from 1 as it likes. */
#define CIRCUIT_BELL_MESSAGES 0U

struct circuit_bell_summary {
	__u32 asleep; /* Whoever clears this sends the event. */
	__u32 reserved0;
	__u64 groups[CIRCUIT_BELL_GROUPS]; /* One bit for each word of bells. */
	__u64 reserved1[3];
};

#define CIRCUIT_LINK_PAGES 6U
#define CIRCUIT_LINK_RING_SIZE 8192U

/* Page 0. The owner starts both sides asleep. */
struct circuit_link_control {
	__u64 nonce;
	__u64 reserved[7];
	struct circuit_direction from[2];
	struct circuit_bell_summary to[2];
};

/* Page 1. */
struct circuit_link_bells {
	__u64 to[2][CIRCUIT_BELL_WORDS];
};

/* Pages 2 to 5: the message rings. */
#define CIRCUIT_LINK_RING_PAGE(writer) ((writer) == CIRCUIT_OWNER ? 2U : 4U)

/* ---- Messages ---- */

#define CIRCUIT_MESSAGE_MAX 4096U

struct circuit_header {
	__u16 type;
	__u16 length; /* With this header; a multiple of 8. */
	__u32 reserved;
};

enum circuit_message_type {
	/* To the operator. */
	CIRCUIT_MSG_HELLO = 1, /* circuit_msg_hello */
	CIRCUIT_MSG_CONNECT = 2, /* circuit_msg_setup */
	CIRCUIT_MSG_LINK_OFFER = 3, /* circuit_msg_link */
	CIRCUIT_MSG_LINK_READY = 4, /* circuit_msg_status, of a link */
	CIRCUIT_MSG_LINK_FAILED = 5, /* circuit_msg_status, of a link */
	CIRCUIT_MSG_CLOSED = 6, /* circuit_msg_status, of a circuit */
	CIRCUIT_MSG_USAGE = 7, /* circuit_msg_usage */
	CIRCUIT_MSG_USAGE_END = 8, /* circuit_msg_status, with the request's id */
	CIRCUIT_MSG_CLAIM = 9, /* circuit_msg_claim */
	CIRCUIT_MSG_RESUME_LINK = 10, /* circuit_msg_link, without the port and the references */
	CIRCUIT_MSG_RESUME_CIRCUIT = 11, /* circuit_msg_setup */
	CIRCUIT_MSG_RESUME_END = 12, /* circuit_msg_status */

	/* From the operator. */
	CIRCUIT_MSG_WELCOME = 64, /* circuit_msg_hello */
	CIRCUIT_MSG_CONFIG = 65, /* circuit_msg_config */
	CIRCUIT_MSG_REJECT = 66, /* circuit_msg_status, with the cookie as its id */
	CIRCUIT_MSG_ROUTE = 67, /* circuit_msg_setup */
	CIRCUIT_MSG_INTRODUCE = 68, /* circuit_msg_setup */
	CIRCUIT_MSG_LINK_CREATE = 69, /* circuit_msg_link */
	CIRCUIT_MSG_LINK_ATTACH = 70, /* circuit_msg_link */
	CIRCUIT_MSG_LINK_DOWN = 71, /* circuit_msg_status, of a link */
	CIRCUIT_MSG_KILL = 72, /* circuit_msg_status, of a circuit */
	CIRCUIT_MSG_USAGE_REQUEST = 73, /* circuit_msg_status, with any id */
	CIRCUIT_MSG_SHARES = 74, /* circuit_msg_config, with struct circuit_shared_ports */
	CIRCUIT_MSG_CLAIMED = 75, /* circuit_msg_claim */

	/* Over a link. In each, the circuit's id follows the header. */
	CIRCUIT_MSG_ACCEPT = 128, /* circuit_msg_answer */
	CIRCUIT_MSG_REFUSE = 129, /* circuit_msg_answer */
	CIRCUIT_MSG_OPEN = 130, /* circuit_msg_open */
	CIRCUIT_MSG_CLOSE = 131, /* circuit_msg_status */
	CIRCUIT_MSG_OPTIONS = 132, /* circuit_msg_options */
	CIRCUIT_MSG_RING_WANT = 133, /* circuit_msg_ring */
	CIRCUIT_MSG_RING_OFFER = 134, /* circuit_msg_ring, with references */
	CIRCUIT_MSG_RING_MAPPED = 135, /* circuit_msg_ring */
	CIRCUIT_MSG_RING_COMMIT = 136, /* circuit_msg_ring */
	CIRCUIT_MSG_RING_RELEASED = 137, /* circuit_msg_ring */

	/* From 192 up: between the operator and a proxy, which are released together. */
};

struct circuit_msg_hello {
	struct circuit_header header;
	__u32 version;
	__u32 features;
	__u32 error; /* In WELCOME: EPROTONOSUPPORT for a version that the operator cannot serve. */
	__u32 reserved;
};

/* In CLOSED and LINK_FAILED: the other end broke the protocol. */
#define CIRCUIT_STATUS_VIOLATION (1U << 0)

struct circuit_msg_status {
	struct circuit_header header;
	__u64 id;
	__u32 error;
	__u32 flags;
};

enum circuit_setting_kind {
	CIRCUIT_SETTING_ADDRESS = 1,
	CIRCUIT_SETTING_ROUTE = 2,
	CIRCUIT_SETTING_DNS = 3,
	CIRCUIT_SETTING_VM_RANGE = 4, /* Where other VMs are: UDP to them is direct. */
};

struct circuit_setting {
	__u8 kind;
	__u8 prefix_length; /* Of 128 bits, so 96 more than usual for IPv4. */
	__u8 reserved[6];
	__u8 address[16];
};

#define CIRCUIT_SETTINGS_MAX 170U

/* Followed by @count of struct circuit_setting, which replace all earlier ones. */
struct circuit_msg_config {
	struct circuit_header header;
	__u32 count;
	__u32 reserved;
};

/* A bind needs the operator's consent, since another VM may have the port. */
#define CIRCUIT_SHARE_CONTESTED (1U << 0)

/* Ports of the guest that the outside can reach. */
struct circuit_shared_ports {
	__u16 first;
	__u16 last;
	__u8 protocol;
	__u8 flags;
	__u16 reserved;
};

#define CIRCUIT_SHARES_MAX 510U

enum circuit_claim_state {
	CIRCUIT_CLAIM_FREE = 0,
	CIRCUIT_CLAIM_BOUND = 1, /* TCP, before listen(). */
	CIRCUIT_CLAIM_SERVING = 2,
};

/* By which families the sockets in that state can be reached. An older guest names neither. */
#define CIRCUIT_CLAIM_IPV4 (1U << 0)
#define CIRCUIT_CLAIM_IPV6 (1U << 1)

/* How the guest now uses a shared port, over all its sockets and both families. */
struct circuit_msg_claim {
	struct circuit_header header;
	__u64 cookie; /* Unless it is zero, CLAIMED answers with it. */
	__u16 port;
	__u8 protocol;
	__u8 state;
	union {
		__u32 families; /* In CLAIM. */
		__u32 error; /* In CLAIMED. */
	};
};

#define CIRCUIT_OPTION_KEEPALIVE (1U << 0)
#define CIRCUIT_OPTION_NODELAY (1U << 1)

/* The socket options that matter outside. Zero asks for the host's default. */
struct circuit_options {
	__u8 flags;
	__u8 tos;
	__u8 ttl;
	__u8 keepalive_count;
	__u16 keepalive_idle_s;
	__u16 keepalive_interval_s;
	__u32 user_timeout_ms;
	__u32 reserved;
};

/* In ROUTE and INTRODUCE: the receiver provides the circuit's memory. */
#define CIRCUIT_SETUP_OWNER (1U << 0)
/* UDP: one circuit with the proxy for all outside peers of the guest's endpoint. */
#define CIRCUIT_SETUP_OUTSIDE (1U << 1)
/* In RESUME_CIRCUIT: the sender is the caller; and it has had neither ACCEPT nor REFUSE. */
#define CIRCUIT_SETUP_CALLER (1U << 2)
#define CIRCUIT_SETUP_UNANSWERED (1U << 3)

struct circuit_msg_setup {
	struct circuit_header header;
	__u64 id; /* Zero in CONNECT, and never otherwise; so is @link. */
	__u64 link;
	__u64 cookie; /* Random: it shows the caller that an answer comes from whom it called. */
	struct circuit_endpoint source;
	struct circuit_endpoint destination;
	__u8 protocol; /* IPPROTO_TCP or IPPROTO_UDP. */
	__u8 flags;
	__u8 reserved[6];
	struct circuit_options options;
};

#define CIRCUIT_LINK_TO_PROXY (1U << 0)

/* LINK_CREATE fills the fields up to @flags; LINK_OFFER adds the rest. */
struct circuit_msg_link {
	struct circuit_header header;
	__u64 id;
	__u16 peer_domain;
	__u16 flags;
	__u32 port;
	__u64 nonce;
	__u32 refs[CIRCUIT_LINK_PAGES];
};

struct circuit_msg_usage {
	struct circuit_header header;
	__u64 id;
	__u64 sent;
	__u64 received;
	__u32 send_ring;
	__u32 receive_ring;
};

struct circuit_msg_answer {
	struct circuit_header header;
	__u64 id;
	__u64 cookie;
	__u32 bell; /* In ACCEPT. */
	__u32 error; /* In REFUSE. */
};

struct circuit_msg_open {
	struct circuit_header header;
	__u64 id;
	__u64 nonce;
	__u32 refs[CIRCUIT_BASE_PAGES];
	__u32 bell;
	__u32 reserved;
};

struct circuit_msg_options {
	struct circuit_header header;
	__u64 id;
	struct circuit_options options;
};

/*
 * In a RING_OFFER of zero pages: the owner wants the ring back, although it holds unread bytes.
 * In the RING_MAPPED that answers it: the reader holds still, so the writer may take them back.
 */
#define CIRCUIT_RING_RECALL (1U << 0)

/* RING_OFFER is followed by @pages grant references. Zero pages stand for the base ring. */
struct circuit_msg_ring {
	struct circuit_header header;
	__u64 id;
	__u16 pages;
	__u8 writer; /* The direction, as an enum circuit_side. */
	__u8 declined; /* In RING_MAPPED and RING_COMMIT: the old ring stays. */
	__u32 flags;
};

#define CIRCUIT_ASSERT_SIZE(type, size) static_assert(sizeof(struct type) == (size), #type)
#define CIRCUIT_ASSERT_OFFSET(type, field, offset)                                                 \
	static_assert(offsetof(struct type, field) == (offset), #type "." #field)

CIRCUIT_ASSERT_SIZE(circuit_direction, 256);
CIRCUIT_ASSERT_OFFSET(circuit_direction, urgent, 16);
CIRCUIT_ASSERT_OFFSET(circuit_direction, consumed, 64);
CIRCUIT_ASSERT_OFFSET(circuit_direction, reader_wake, 128);
CIRCUIT_ASSERT_OFFSET(circuit_direction, writer_wake, 192);
CIRCUIT_ASSERT_SIZE(circuit_control, 576);
CIRCUIT_ASSERT_OFFSET(circuit_control, from, 64);
CIRCUIT_ASSERT_SIZE(circuit_endpoint, 20);
CIRCUIT_ASSERT_SIZE(circuit_datagram, 32);
CIRCUIT_ASSERT_OFFSET(circuit_datagram, peer, 12);
CIRCUIT_ASSERT_SIZE(circuit_bell_summary, 64);
CIRCUIT_ASSERT_SIZE(circuit_link_control, 704);
CIRCUIT_ASSERT_OFFSET(circuit_link_control, to, 576);
CIRCUIT_ASSERT_SIZE(circuit_link_bells, CIRCUIT_PAGE_SIZE);
CIRCUIT_ASSERT_SIZE(circuit_header, 8);
CIRCUIT_ASSERT_SIZE(circuit_msg_hello, 24);
CIRCUIT_ASSERT_SIZE(circuit_msg_status, 24);
CIRCUIT_ASSERT_SIZE(circuit_setting, 24);
CIRCUIT_ASSERT_SIZE(circuit_msg_config, 16);
CIRCUIT_ASSERT_SIZE(circuit_shared_ports, 8);
CIRCUIT_ASSERT_SIZE(circuit_msg_claim, 24);
CIRCUIT_ASSERT_SIZE(circuit_options, 16);
CIRCUIT_ASSERT_SIZE(circuit_msg_setup, 96);
CIRCUIT_ASSERT_OFFSET(circuit_msg_setup, source, 32);
CIRCUIT_ASSERT_OFFSET(circuit_msg_setup, protocol, 72);
CIRCUIT_ASSERT_OFFSET(circuit_msg_setup, options, 80);
CIRCUIT_ASSERT_SIZE(circuit_msg_link, 56);
CIRCUIT_ASSERT_OFFSET(circuit_msg_link, refs, 32);
CIRCUIT_ASSERT_SIZE(circuit_msg_usage, 40);
CIRCUIT_ASSERT_SIZE(circuit_msg_answer, 32);
CIRCUIT_ASSERT_SIZE(circuit_msg_open, 40);
CIRCUIT_ASSERT_SIZE(circuit_msg_options, 32);
CIRCUIT_ASSERT_SIZE(circuit_msg_ring, 24);

#endif /* CIRCUIT_ABI_H */
