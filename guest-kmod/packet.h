/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * UDP keeps the kernel's own sockets, and with them all of its behaviour. These functions take
 * apart the packets that those sockets send, and make up the ones that they receive.
 */
#ifndef XEN_CIRCUIT_PACKET_H
#define XEN_CIRCUIT_PACKET_H

#include <circuit/abi.h>
#include <linux/skbuff.h>

/* The most of a datagram that an ICMP error quotes. */
#define PACKET_QUOTE_MAX 520U

struct packet {
	struct circuit_endpoint source; /* The ports are zero unless it is UDP. */
	struct circuit_endpoint destination;
	u8 protocol;
	u8 tos;
	u8 ttl;
	u32 payload; /* Where it starts in the skb: after the UDP header, or else the IP headers. */
	/* If set, delivering only puts it here, and the caller gives it to netif_receive_skb(). */
	struct sk_buff **held;
};

/* Reads the IP packet at @offset. Returns false if it is malformed or a fragment. */
bool packet_parse(const struct sk_buff *skb, u32 offset, struct packet *packet);
/* If @icmp says that a UDP port is closed, reads the datagram that it quotes. */
bool packet_parse_refusal(const struct sk_buff *skb, const struct packet *icmp,
			  struct packet *quoted);

/* The UDP socket that would get a datagram from @remote, with a reference; or NULL. */
struct sock *packet_find_socket(const struct circuit_endpoint *local,
				const struct circuit_endpoint *remote, bool loopback);

/* Copies bytes from @offset in the payload. */
typedef void (*packet_fill_fn)(void *context, u32 offset, void *to, u32 length);

/* These hand a packet to the guest's stack, or return false. Softirqs are off. */
bool packet_deliver_datagram(const struct packet *packet, bool loopback, u32 length,
			     packet_fill_fn fill, void *context);
/* Tells the sender of @packet, by ICMP, that it met @error. */
bool packet_deliver_error(const struct packet *packet, bool loopback, int error, u32 length,
			  packet_fill_fn fill, void *context);

#endif /* XEN_CIRCUIT_PACKET_H */
