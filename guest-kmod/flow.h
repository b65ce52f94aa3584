/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * UDP's circuits. One is called with the first datagram between two endpoints, or from a local
 * endpoint to the outside, and lasts until the socket that called it is closed.
 */
#ifndef XEN_CIRCUIT_FLOW_H
#define XEN_CIRCUIT_FLOW_H

#include "circuit.h"
#include "packet.h"

struct sock;

/* Any context but a hard interrupt. These leave @skb to the caller. */
void flow_send(struct sk_buff *skb, const struct packet *packet, bool loopback);
/* Tells the sender of @quoted, which came in by a flow, that its port is closed. */
void flow_send_refusal(struct sk_buff *skb, const struct packet *quoted);
/* Ends any view that @sk's datagrams would now pass through. */
void flow_socket_bound(const struct sock *sk);
void flow_socket_gone(const struct sock *sk);

/*
 * For a view: the flow that @packet would take, which has served no other socket than @sk, or an
 * error. From then on it wakes @sk, and flow_of_viewer() finds it. Both give a reference.
 */
struct circuit *flow_for_viewer(const struct packet *packet, struct sock *sk);
struct circuit *flow_of_viewer(const struct sock *sk);

struct circuit *flow_new_circuit(void);
/* Accepts an offered flow if a socket would get its datagrams, or returns why not. */
int flow_offer(struct circuit *circuit);

#endif /* XEN_CIRCUIT_FLOW_H */
