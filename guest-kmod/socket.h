/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The operations of a TCP socket: each goes to its stream if it has one, else to the kernel's. */
#ifndef XEN_CIRCUIT_SOCKET_H
#define XEN_CIRCUIT_SOCKET_H

#include <linux/net.h>

/* @ops is a copy of the kernel's table. */
void socket_override_ops(struct proto_ops *ops);

#endif /* XEN_CIRCUIT_SOCKET_H */
