/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Which rings are large: any that has bytes to hold while pages are plenty, and else the busy. */
#ifndef XEN_CIRCUIT_SIZING_H
#define XEN_CIRCUIT_SIZING_H

#include "area.h"
#include "circuit.h"

unsigned int sizing_largest_pages(void);
/* Whether the sending ring is too small, and it is time to try another. Under the data lock. */
bool sizing_growth_due(const struct circuit *circuit);
/* Under both locks, once @half has its new ring. */
void sizing_note_move(struct circuit *circuit, struct circuit_half *half);

/* ---- For the service, while the circuit is open ---- */

bool sizing_growth_expected(const struct circuit *circuit);
/* Ahead of any growth. If pages are scarce, it has the stalled rings of all circuits looked at. */
struct area_room sizing_survey(const struct circuit *circuit);
/* How many of the pages that the mapper wants it may have. */
unsigned int sizing_grant(struct circuit *circuit, const struct circuit_half *half,
			  u16 untrusted_pages);
void sizing_serve(struct circuit *circuit);

#endif /* XEN_CIRCUIT_SIZING_H */
