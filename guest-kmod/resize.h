/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Growing and shrinking a circuit's rings. */
#ifndef XEN_CIRCUIT_RESIZE_H
#define XEN_CIRCUIT_RESIZE_H

#include "circuit.h"

/* Whether the sending ring is too small, and it is time to try another. Under the data lock. */
bool resize_growth_due(const struct circuit *circuit);

/* For the service, while the circuit is open. */
bool resize_growth_expected(const struct circuit *circuit);
void resize_handle(struct circuit *circuit, const union circuit_message *message);
void resize_serve(struct circuit *circuit);

#endif /* XEN_CIRCUIT_RESIZE_H */
