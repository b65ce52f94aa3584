/* SPDX-License-Identifier: GPL-2.0-or-later */
/* circuit0 carries the VM's addresses and routes. No packet leaves by it: UDP becomes frames. */
#ifndef XEN_CIRCUIT_NETDEV_H
#define XEN_CIRCUIT_NETDEV_H

#include <linux/netdevice.h>

extern struct net_device *netdev_circuit;
/* By the administrator. At boot it is down too, but servers that are early get their calls. */
extern bool netdev_taken_down;

/* The device by which a circuit seems to come in. */
static inline struct net_device *netdev_for(bool loopback)
{
	return loopback ? init_net.loopback_dev : netdev_circuit;
}

/* Has udev run the set-up helper. */
void netdev_announce_change(void);

int netdev_init(void);
/* Ends all sending. The structure stays until netdev_exit(), for circuits that still name it. */
void netdev_stop(void);
void netdev_exit(void);

#endif /* XEN_CIRCUIT_NETDEV_H */
