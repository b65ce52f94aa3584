/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The addresses, routes and DNS servers that the operator gave. User space installs them. */
#ifndef XEN_CIRCUIT_CONFIG_H
#define XEN_CIRCUIT_CONFIG_H

#include <circuit/abi.h>

struct seq_file;

void config_replace(const struct circuit_setting *settings, unsigned int count);
/* Whether another VM, rather than the outside, would have this address. Any context. */
bool config_in_vm_range(const struct circuit_endpoint *endpoint);
bool config_arrived(void);
bool config_is_our_address(const struct circuit_endpoint *endpoint);
int config_show(struct seq_file *file, void *unused);
void config_exit(void);

#endif /* XEN_CIRCUIT_CONFIG_H */
