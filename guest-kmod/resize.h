/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Moving a circuit's directions to other rings. For the service, while the circuit is open. */
#ifndef XEN_CIRCUIT_RESIZE_H
#define XEN_CIRCUIT_RESIZE_H

#include "circuit.h"

/* These set out to move, unless a move is under way. Only the owner shrinks, to the base ring. */
void resize_grow(struct circuit *circuit, struct circuit_half *half, unsigned int pages);
void resize_shrink(struct circuit *circuit, struct circuit_half *half, bool recall);
/* Sets out to give both rings at least @pages; and whether they have them, with no move under way.
 */
void resize_both(struct circuit *circuit, unsigned int pages);
bool resize_both_settled(const struct circuit *circuit, unsigned int pages);
void resize_handle(struct circuit *circuit, const union circuit_message *message);

#endif /* XEN_CIRCUIT_RESIZE_H */
