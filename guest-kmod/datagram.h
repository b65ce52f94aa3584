/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Frames on a UDP circuit. All of these run under circuit->lock. */
#ifndef XEN_CIRCUIT_DATAGRAM_H
#define XEN_CIRCUIT_DATAGRAM_H

#include "circuit.h"
#include "packet.h"

/* Sends @length bytes at @offset in @skb, or drops and counts them. With @error, as a refusal. */
void datagram_send(struct circuit *circuit, const struct packet *packet, struct sk_buff *skb,
		   u32 offset, u32 length, int error);
/* Hands some of the frames that have come to the guest's stack. Returns true if more are left. */
bool datagram_receive(struct circuit *circuit);
/* For a view: takes one frame, if there is one, and returns any packet that it makes. */
struct sk_buff *datagram_take(struct circuit *circuit);
/* Returns true if a whole frame has come; else changed() is called when one may have. */
bool datagram_await(struct circuit *circuit);
/* Reports @error to the sender of the first few frames that never left. */
void datagram_return_unsent(struct circuit *circuit, int error);

#endif /* XEN_CIRCUIT_DATAGRAM_H */
