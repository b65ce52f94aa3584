// SPDX-License-Identifier: GPL-2.0-or-later
#include <linux/icmpv6.h>
#include <linux/netfilter.h>
#include <linux/netfilter_ipv4.h>
#include <net/icmp.h>
#include <net/route.h>

#include "address.h"
#include "filter.h"
#include "flow.h"
#include "main.h"
#include "netdev.h"
#include "reply.h"
#include "stats.h"

static bool filter_is_datagram(const struct sk_buff *skb, const struct packet *packet)
{
	const struct in6_addr destination = endpoint_ipv6(&packet->destination);

	if (packet->protocol != IPPROTO_UDP || !skb->sk || !sk_fullsock(skb->sk) ||
	    !sk_is_udp(skb->sk))
		return false;
	if (skb->protocol == htons(ETH_P_IP))
		return !(skb_rtable(skb)->rt_flags & (RTCF_MULTICAST | RTCF_BROADCAST));
	return !(ipv6_addr_type(&destination) & (IPV6_ADDR_MULTICAST | IPV6_ADDR_LINKLOCAL));
}

static unsigned int filter_refuse(struct sk_buff *skb, const struct packet *packet)
{
	struct packet quoted;

	if (packet_parse_refusal(skb, packet, &quoted)) {
		flow_send_refusal(skb, &quoted);
		return NF_DROP;
	}
	stat_add(packets_refused, 1);
	/* ping reports only what ICMP tells it, and a forwarded packet has no socket here. */
	if (skb->protocol == htons(ETH_P_IP))
		icmp_ndo_send(skb, ICMP_DEST_UNREACH, ICMP_NET_UNREACH, 0);
	else
		icmpv6_ndo_send(skb, ICMPV6_DEST_UNREACH, ICMPV6_NOROUTE, 0);
	/* The kernel's TCP retries after any other error. */
	return packet->protocol == IPPROTO_TCP ? NF_DROP_ERR(-ECONNREFUSED)
					       : NF_DROP_ERR(-ENETUNREACH);
}

static unsigned int filter_hook(void *unused, struct sk_buff *skb,
				const struct nf_hook_state *state)
{
	const bool loopback = param_loopback_circuits && state->out == init_net.loopback_dev;
	struct packet packet;

	if (state->out != netdev_circuit && !loopback)
		return NF_ACCEPT;
	if (!packet_parse(skb, skb_network_offset(skb), &packet))
		return loopback ? NF_ACCEPT : NF_DROP_ERR(-ENETUNREACH);
	if (!filter_is_datagram(skb, &packet))
		return loopback ? NF_ACCEPT : filter_refuse(skb, &packet);
	/* circuit0 takes it after the last hook, so that connection tracking expects the replies.
	 */
	if (!loopback)
		return NF_ACCEPT;
	flow_send(skb, &packet, true);
	consume_skb(skb);
	return NF_STOLEN;
}

#define FILTER_HOOK(family, stage, rank, function)                                                 \
	{                                                                                          \
		.pf = NFPROTO_##family, .hooknum = NF_INET_##stage, .priority = NF_IP_PRI_##rank,  \
		.hook = function                                                                   \
	}

static const struct nf_hook_ops filter_hooks[] = {
	FILTER_HOOK(IPV4, POST_ROUTING, LAST, filter_hook),
	FILTER_HOOK(IPV6, POST_ROUTING, LAST, filter_hook),
	FILTER_HOOK(IPV4, LOCAL_IN, LAST, reply_note_question),
	FILTER_HOOK(IPV6, LOCAL_IN, LAST, reply_note_question),
	FILTER_HOOK(IPV4, LOCAL_OUT, FIRST, reply_steer_answer),
	FILTER_HOOK(IPV6, LOCAL_OUT, FIRST, reply_steer_answer),
};

bool filter_owns(const struct nf_hook_ops *hook)
{
	return hook >= filter_hooks && hook < filter_hooks + ARRAY_SIZE(filter_hooks);
}

int filter_init(void)
{
	return nf_register_net_hooks(&init_net, filter_hooks, ARRAY_SIZE(filter_hooks));
}

void filter_exit(void)
{
	nf_unregister_net_hooks(&init_net, filter_hooks, ARRAY_SIZE(filter_hooks));
	synchronize_net();
}
