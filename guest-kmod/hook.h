/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Takes over the user sockets of the initial namespace as they are made. */
#ifndef XEN_CIRCUIT_HOOK_H
#define XEN_CIRCUIT_HOOK_H

#include <linux/net.h>

/* Whether this is a TCP socket with our operations. */
bool hook_owns(const struct socket *sock);
/* The kernel's own operations for this TCP socket. */
const struct proto_ops *hook_native(const struct socket *sock);

/* Has SO_KEEPALIVE on this socket call stream_keepalive_changed(), or no longer. */
void hook_watch_keepalive(struct sock *sk, bool on);

int hook_init(void);
void hook_exit(void);

/* Turns the new MPTCP socket around @sk into a TCP socket, or returns why it cannot be. */
int mptcp_serve_as_tcp(struct sock *sk);

#endif /* XEN_CIRCUIT_HOOK_H */
