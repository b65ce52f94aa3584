/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The grants that are left for the guest's disks and vifs, which stall without them. */
#ifndef XEN_CIRCUIT_RESERVE_H
#define XEN_CIRCUIT_RESERVE_H

/* It changes as devices come and go. */
unsigned int reserve_grants(void);

/* Fails if the guest has no grant table. */
int reserve_init(void);
void reserve_exit(void);

#endif /* XEN_CIRCUIT_RESERVE_H */
