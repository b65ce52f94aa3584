/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The routing table decides which connections get a circuit. */
#ifndef XEN_CIRCUIT_ROUTE_H
#define XEN_CIRCUIT_ROUTE_H

#include <circuit/abi.h>
#include <net/sock.h>

struct route_choice {
	struct circuit_endpoint local; /* Without a port. */
	struct circuit_endpoint remote;
	bool loopback;
};

/* Returns false for all that the native stack must handle, bad addresses and their errors too. */
bool route_choose_circuit(struct sock *sk, const struct sockaddr *address, int length,
			  struct route_choice *choice);

#endif /* XEN_CIRCUIT_ROUTE_H */
