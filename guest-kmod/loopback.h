/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * For loopback=circuit: stands in for the operator between sockets of this guest. Their link is
 * made of real grants and a real event channel, so test suites for one host exercise the same code.
 */
#ifndef XEN_CIRCUIT_LOOPBACK_H
#define XEN_CIRCUIT_LOOPBACK_H

#include <circuit/abi.h>

int loopback_connect(const struct circuit_msg_setup *connect);

#endif /* XEN_CIRCUIT_LOOPBACK_H */
