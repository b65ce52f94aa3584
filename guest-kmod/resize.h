/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Growing and shrinking a circuit's rings. */
#ifndef XEN_CIRCUIT_RESIZE_H
#define XEN_CIRCUIT_RESIZE_H

#include "circuit.h"

/* Whether the sending ring is too small, and it is time to try another. Under the data lock. */
bool resize_growth_due(const struct circuit *circuit);

/* For the service, while the circuit is open. */
bool resize_growth_expected(const struct circuit *circuit);
unsigned int resize_largest_pages(void);
/* Sets out to give both rings at least @pages; and whether they have them, with no move under way.
 */
void resize_both(struct circuit *circuit, unsigned int pages);
bool resize_both_settled(const struct circuit *circuit, unsigned int pages);
void resize_handle(struct circuit *circuit, const union circuit_message *message);
void resize_serve(struct circuit *circuit);

#endif /* XEN_CIRCUIT_RESIZE_H */
