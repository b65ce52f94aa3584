// SPDX-License-Identifier: GPL-2.0-or-later
#include <linux/siphash.h>
#include <net/ip.h>
#include <net/ip6_route.h>

#include "address.h"
#include "config.h"
#include "netdev.h"
#include "packet.h"
#include "reply.h"

/* As long as connection tracking expects more of a UDP stream. */
#define REPLY_PATIENCE_S 120
#define REPLY_SETS 2048
#define REPLY_WAYS 4

/* An entry is one word, so that it needs no lock. */
#define REPLY_TAG GENMASK_ULL(63, 25) /* Of a keyed hash of the peer and our port. */
#define REPLY_STRAYS BIT_ULL(24) /* The routing table would answer by a vif. */
#define REPLY_SECOND GENMASK_ULL(23, 0) /* When the last datagram came. */

/* Who has lately sent to which port by circuit. A full set drops its oldest. */
static u64 askers[REPLY_SETS][REPLY_WAYS];

static u64 reply_hash(const struct circuit_endpoint *remote, u16 local_port)
{
	static siphash_key_t secret;
	u64 address[2];

	net_get_random_once(&secret, sizeof(secret));
	memcpy(address, remote->address, sizeof(address));
	return siphash_3u64(address[0], address[1], (u32)remote->port << 16 | local_port, &secret);
}

static u32 reply_age(u64 entry)
{
	return entry ? (ktime_get_seconds() - entry) & REPLY_SECOND : U32_MAX;
}

static u64 *reply_find(u64 hash, u64 *value)
{
	u64 *set = askers[hash % REPLY_SETS];
	int way;

	for (way = 0; way < REPLY_WAYS; way++) {
		*value = READ_ONCE(set[way]);
		if (!((*value ^ hash) & REPLY_TAG) && reply_age(*value) <= REPLY_PATIENCE_S)
			return &set[way];
	}
	return NULL;
}

static u64 *reply_oldest(u64 hash)
{
	u64 *set = askers[hash % REPLY_SETS], *oldest = set;
	int way;

	for (way = 1; way < REPLY_WAYS; way++)
		if (reply_age(READ_ONCE(set[way])) > reply_age(READ_ONCE(*oldest)))
			oldest = &set[way];
	return oldest;
}

static bool reply_parse(const struct sk_buff *skb, struct packet *packet)
{
	const u8 protocol =
		skb->protocol == htons(ETH_P_IP) ? ip_hdr(skb)->protocol : ipv6_hdr(skb)->nexthdr;

	return protocol == IPPROTO_UDP && packet_parse(skb, skb_network_offset(skb), packet);
}

/* By @device, or by any if that is 0. Also gives the source address that goes with it. */
static struct dst_entry *reply_route(const struct circuit_endpoint *remote, int device,
				     struct circuit_endpoint *source)
{
	struct flowi4 ipv4 = {.flowi4_oif = device, .daddr = endpoint_ipv4(remote)};
	struct flowi6 ipv6 = {.flowi6_oif = device, .daddr = endpoint_ipv6(remote)};
	struct dst_entry *dst;
	struct rtable *route;

	if (!endpoint_is_ipv4(remote)) {
		if (ip6_dst_lookup(&init_net, NULL, &dst, &ipv6))
			return NULL;
		*source = endpoint_from_ipv6(&ipv6.saddr, 0);
		return dst;
	}
	route = ip_route_output_key(&init_net, &ipv4);
	*source = endpoint_from_ipv4(ipv4.saddr, 0);
	return IS_ERR(route) ? NULL : &route->dst;
}

/* Not a tunnel, from which no caller may draw datagrams out. Those have no device under them. */
static bool reply_is_vif(const struct net_device *device)
{
	return device->dev.parent;
}

/*
 * Decided when a peer is first heard. So a conversation that the routing table has put on a circuit
 * follows that table later too.
 */
static bool reply_would_stray(const struct circuit_endpoint *remote)
{
	struct circuit_endpoint source;
	struct dst_entry *dst = reply_route(remote, 0, &source);
	const bool strays = dst && reply_is_vif(dst->dev);

	dst_release(dst);
	return strays;
}

unsigned int reply_note_question(void *unused, struct sk_buff *skb,
				 const struct nf_hook_state *state)
{
	struct packet packet;
	u64 hash, known, *entry;

	if (!reply_parse(skb, &packet))
		return NF_ACCEPT;
	hash = reply_hash(&packet.source, packet.destination.port);
	entry = reply_find(hash, &known);
	if (state->in != netdev_circuit) {
		if (entry)
			WRITE_ONCE(*entry, 0);
		return NF_ACCEPT;
	}
	if (!entry) {
		entry = reply_oldest(hash);
		known = (hash & REPLY_TAG) | (reply_would_stray(&packet.source) ? REPLY_STRAYS : 0);
	}
	WRITE_ONCE(*entry, (known & ~REPLY_SECOND) | (ktime_get_seconds() & REPLY_SECOND));
	return NF_ACCEPT;
}

/* Whether nothing but the main routes gave it its way: no mark, rule, option or IPsec policy. */
static bool reply_goes_by_default(const struct sk_buff *skb, const struct packet *packet)
{
	const struct circuit_endpoint bound = endpoint_bound_to(skb->sk, 0);
	struct circuit_endpoint source;
	struct dst_entry *dst;
	bool same_device;

	if (skb->mark || READ_ONCE(skb->sk->sk_bound_dev_if) || dst_xfrm(skb_dst(skb)))
		return false;
	dst = reply_route(&packet->destination, 0, &source);
	same_device = dst && dst->dev == skb_dst(skb)->dev;
	dst_release(dst);
	source.port = packet->source.port;
	return same_device &&
	       (config_is_our_address(&packet->source) ||
		(endpoint_is_wildcard(&bound) && endpoint_equal(&source, &packet->source)));
}

static bool reply_must_turn(const struct sk_buff *skb, const struct packet *packet)
{
	u64 known;

	return reply_find(reply_hash(&packet->destination, packet->source.port), &known) &&
	       known & REPLY_STRAYS && reply_goes_by_default(skb, packet);
}

unsigned int reply_steer_answer(void *unused, struct sk_buff *skb,
				const struct nf_hook_state *state)
{
	struct circuit_endpoint source;
	struct dst_entry *dst;
	struct packet packet;

	if (!reply_is_vif(state->out) || !skb->sk || !sk_fullsock(skb->sk) || !sk_is_udp(skb->sk) ||
	    !reply_parse(skb, &packet) || !reply_must_turn(skb, &packet))
		return NF_ACCEPT;
	dst = reply_route(&packet.destination, netdev_circuit->ifindex, &source);
	if (!dst || dst->dev != netdev_circuit) {
		dst_release(dst);
		return NF_ACCEPT;
	}
	skb_dst_drop(skb);
	skb_dst_set(skb, dst);
	if (config_is_our_address(&packet.source))
		source = packet.source;
	/* From the start, so that the guest's firewall sees the device that it really leaves by. */
	if (state->pf == NFPROTO_IPV4) {
		ip_hdr(skb)->saddr = endpoint_ipv4(&source);
		ip_local_out(&init_net, state->sk, skb);
	} else {
		ipv6_hdr(skb)->saddr = endpoint_ipv6(&source);
		ip6_local_out(&init_net, state->sk, skb);
	}
	return NF_STOLEN;
}
