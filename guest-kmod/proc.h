/* SPDX-License-Identifier: GPL-2.0-or-later */
/* /proc/net/circuit. */
#ifndef XEN_CIRCUIT_PROC_H
#define XEN_CIRCUIT_PROC_H

#include <linux/types.h>

int proc_init(void);
void proc_exit(void);

#endif /* XEN_CIRCUIT_PROC_H */
