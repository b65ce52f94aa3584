// SPDX-License-Identifier: GPL-2.0-or-later
#include <linux/if_arp.h>
#include <linux/ipv6.h>

#include "compat.h"
#include "flow.h"
#include "netdev.h"
#include "stats.h"

/* The largest IPv6 packet, so that the stack never fragments a datagram. */
#define NETDEV_MTU (U16_MAX + sizeof(struct ipv6hdr))

struct net_device *netdev_circuit;
bool netdev_taken_down;

static netdev_tx_t netdev_transmit(struct sk_buff *skb, struct net_device *device)
{
	struct packet packet;

	/* A packet socket gets here without passing the filter. */
	if ((!skb->sk || sk_is_udp(skb->sk)) &&
	    packet_parse(skb, skb_network_offset(skb), &packet) && packet.protocol == IPPROTO_UDP) {
		flow_send(skb, &packet, false);
		consume_skb(skb);
	} else {
		stat_add(packets_refused, 1);
		kfree_skb(skb);
	}
	return NETDEV_TX_OK;
}

/* Going down cost it its routes and IPv6 addresses, which the set-up helper puts back. */
static int netdev_on_up(struct net_device *device)
{
	if (netdev_taken_down) {
		WRITE_ONCE(netdev_taken_down, false);
		netdev_announce_change();
	}
	return 0;
}

static int netdev_on_down(struct net_device *device)
{
	WRITE_ONCE(netdev_taken_down, true);
	return 0;
}

static void netdev_setup(struct net_device *device)
{
	static const struct net_device_ops ops = {
		.ndo_open = netdev_on_up,
		.ndo_stop = netdev_on_down,
		.ndo_start_xmit = netdev_transmit,
	};

	device->netdev_ops = &ops;
	device->type = ARPHRD_NONE;
	device->flags = IFF_NOARP;
	device->priv_flags |= IFF_NO_QUEUE;
	device->mtu = device->min_mtu = device->max_mtu = NETDEV_MTU;
	device->features = NETIF_F_SG | NETIF_F_FRAGLIST | NETIF_F_HIGHDMA | NETIF_F_HW_CSUM |
			   NETIF_F_RXCSUM | NETIF_F_GSO_UDP_L4;
	/* Only the sockets of the initial namespace get circuits. */
	compat_pin_to_namespace(device);
}

void netdev_announce_change(void)
{
	/* The helper would bring it up. */
	if (!READ_ONCE(netdev_taken_down))
		kobject_uevent(&netdev_circuit->dev.kobj, KOBJ_CHANGE);
}

int netdev_init(void)
{
	int error;

	netdev_circuit = alloc_netdev(0, "circuit0", NET_NAME_PREDICTABLE, netdev_setup);
	if (!netdev_circuit)
		return -ENOMEM;
	error = register_netdev(netdev_circuit);
	if (error)
		free_netdev(netdev_circuit);
	return error;
}

void netdev_stop(void)
{
	unregister_netdev(netdev_circuit);
}

void netdev_exit(void)
{
	free_netdev(netdev_circuit);
}
