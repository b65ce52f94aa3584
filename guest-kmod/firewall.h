/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The guest's own packet filter, which a datagram in a mapped ring would not pass. */
#ifndef XEN_CIRCUIT_FIREWALL_H
#define XEN_CIRCUIT_FIREWALL_H

#include <linux/types.h>

/* Whether there is none for this family, and the caller could also bypass one that came later. */
bool firewall_allows_bypass(bool ipv4);

#endif /* XEN_CIRCUIT_FIREWALL_H */
