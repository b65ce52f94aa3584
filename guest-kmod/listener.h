/* SPDX-License-Identifier: GPL-2.0-or-later */
/* A listening socket hears from two sources: the native stack, and a queue of circuits beside it.
 */
#ifndef XEN_CIRCUIT_LISTENER_H
#define XEN_CIRCUIT_LISTENER_H

#include <net/sock.h>

struct circuit;

int listener_listen(struct socket *sock, int backlog);
/* Resets whatever was not accepted. Does nothing to a socket that was not listening. */
void listener_stop(struct sock *sk);
int listener_accept(struct socket *sock, struct socket *newsock, bool nonblocking);
/* Adds to the native socket's @events. */
__poll_t listener_poll(struct sock *sk, __poll_t events);

/* Queues an offered stream with the socket that TCP would choose, or returns why not. */
int listener_offer(struct circuit *circuit);
/* A stream has ended. If it never opened, it gives up its place in the queue. */
void listener_forget(struct circuit *circuit);

#endif /* XEN_CIRCUIT_LISTENER_H */
