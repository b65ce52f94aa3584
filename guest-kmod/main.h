/* SPDX-License-Identifier: GPL-2.0-or-later */
/* What every part of the module shares. */
#ifndef XEN_CIRCUIT_MAIN_H
#define XEN_CIRCUIT_MAIN_H

#include <linux/workqueue.h>

/* Ordered. Every message from the operator or over a link is dispatched here, one at a time. */
extern struct workqueue_struct *dispatch_workqueue;
/* Serves circuits, any number at once. */
extern struct workqueue_struct *service_workqueue;

extern bool param_loopback_circuits;
extern bool param_mptcp_as_tcp;
extern unsigned int param_ring_kib;

#endif /* XEN_CIRCUIT_MAIN_H */
