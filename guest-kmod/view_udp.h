/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * A UDP socket with a view. Its datagrams stay in the ring until someone takes them, so the socket
 * gets operations that look there too.
 */
#ifndef XEN_CIRCUIT_VIEW_UDP_H
#define XEN_CIRCUIT_VIEW_UDP_H

#include <linux/net.h>

#include "circuit.h"

/*
 * For any socket: its flow with a reference and the header for its frames, or why it has none.
 * NULL if its datagrams must keep passing through the guest's own stack.
 */
struct circuit *view_udp_circuit(struct socket *sock, struct circuit_datagram *header);

#endif /* XEN_CIRCUIT_VIEW_UDP_H */
