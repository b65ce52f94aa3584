/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Zero-copy: an open /dev/circuit is a view of one socket's circuit.
 *
 * While a circuit has a view its rings keep their size, its private queues take nothing new, and a
 * process moves this end's two positions behind the module's back. transfer.c catches up with them.
 */
#ifndef XEN_CIRCUIT_VIEW_H
#define XEN_CIRCUIT_VIEW_H

#include "circuit.h"

/* Takes the shared pages away from the process. Under circuit->mutex, before they are released. */
void view_end(struct circuit *circuit);
/* Brings the circuit's byte counts up to date, unless it is busy. In process context. */
void view_count(struct circuit *circuit);

int view_init(void);
void view_exit(void);

#endif /* XEN_CIRCUIT_VIEW_H */
