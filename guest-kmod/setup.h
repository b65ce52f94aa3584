/* SPDX-License-Identifier: GPL-2.0-or-later */
/* A circuit's way to OPEN, as caller and as callee. */
#ifndef XEN_CIRCUIT_SETUP_H
#define XEN_CIRCUIT_SETUP_H

#include "circuit.h"

/* Makes a new circuit the caller, for @timeout at most. The user then serves or schedules it. */
void setup_call(struct circuit *circuit, unsigned long timeout);
/* The callee's user takes an offered circuit. It refuses one with circuit_fail(). */
void setup_accept(struct circuit *circuit);

/* ---- In the dispatch workqueue ---- */

void setup_operator_came(u32 features);
void setup_operator_left(void);
void setup_on_reject(const struct circuit_msg_status *reject);
void setup_on_route(const struct circuit_msg_setup *route);
void setup_on_introduce(const struct circuit_msg_setup *introduce);
bool setup_awaits_route(u64 cookie);

/* Fails every call that has no link yet. */
void setup_fail_calls(void);

/* ---- For the service, under circuit->mutex ---- */

void setup_handle(struct circuit *circuit, const union circuit_message *message);
void setup_serve(struct circuit *circuit, bool link_down);
void setup_withdraw(struct circuit *circuit);
void setup_refuse(struct circuit *circuit, int error);

#endif /* XEN_CIRCUIT_SETUP_H */
