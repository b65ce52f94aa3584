/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Fails at once whatever is routed over circuit0 but has no circuit to go by: a device can only
 * drop a packet in silence, while a netfilter hook can give its sender an error.
 */
#ifndef XEN_CIRCUIT_FILTER_H
#define XEN_CIRCUIT_FILTER_H

#include <linux/types.h>

struct nf_hook_ops;

bool filter_owns(const struct nf_hook_ops *hook);

int filter_init(void);
void filter_exit(void);

#endif /* XEN_CIRCUIT_FILTER_H */
