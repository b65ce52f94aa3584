// SPDX-License-Identifier: GPL-2.0-or-later
#include <linux/errqueue.h>
#include <linux/icmp.h>
#include <linux/icmpv6.h>
#include <net/dsfield.h>
#include <net/ip.h>
#include <net/route.h>
#include <net/udp.h>

#include "address.h"
#include "compat.h"
#include "netdev.h"
#include "packet.h"

#define PACKET_DEFAULT_TTL 64
/* A larger payload goes into single pages, which are there even when memory is fragmented. */
#define PACKET_LINEAR_MAX 3072U
#define PACKET_HEADERS_MAX                                                                         \
	(2 * sizeof(struct ipv6hdr) + sizeof(struct icmp6hdr) + sizeof(struct udphdr))

static bool packet_parse_ipv4(const struct sk_buff *skb, u32 offset, struct packet *packet)
{
	struct iphdr ip;

	if (skb_copy_bits(skb, offset, &ip, sizeof(ip)) || ip.ihl < 5 || ip_is_fragment(&ip))
		return false;
	*packet = (struct packet){
		.source = endpoint_from_ipv4(ip.saddr, 0),
		.destination = endpoint_from_ipv4(ip.daddr, 0),
		.protocol = ip.protocol,
		.tos = ip.tos,
		.ttl = ip.ttl,
		.payload = offset + ip.ihl * 4,
	};
	return true;
}

static bool packet_parse_ipv6(const struct sk_buff *skb, u32 offset, struct packet *packet)
{
	struct ipv6hdr ip;
	__be16 fragment;
	int payload;

	if (skb_copy_bits(skb, offset, &ip, sizeof(ip)))
		return false;
	payload = ipv6_skip_exthdr(skb, offset + sizeof(ip), &ip.nexthdr, &fragment);
	*packet = (struct packet){
		.source = endpoint_from_ipv6(&ip.saddr, 0),
		.destination = endpoint_from_ipv6(&ip.daddr, 0),
		.protocol = ip.nexthdr,
		.tos = ipv6_get_dsfield(&ip),
		.ttl = ip.hop_limit,
		.payload = payload,
	};
	return payload >= 0 && !fragment;
}

bool packet_parse(const struct sk_buff *skb, u32 offset, struct packet *packet)
{
	struct udphdr udp;

	if (!(skb->protocol == htons(ETH_P_IP) ? packet_parse_ipv4 : packet_parse_ipv6)(skb, offset,
											packet))
		return false;
	if (packet->protocol != IPPROTO_UDP)
		return true;
	if (skb_copy_bits(skb, packet->payload, &udp, sizeof(udp)))
		return false;
	packet->source.port = ntohs(udp.source);
	packet->destination.port = ntohs(udp.dest);
	packet->payload += sizeof(udp);
	return true;
}

/* ICMP's and ICMPv6's headers have the same size, and start alike. */
struct icmp_kind {
	u8 type;
	u8 code;
};

static struct icmp_kind packet_icmp_kind(bool ipv4, int error)
{
	const u8 type = ipv4 ? ICMP_DEST_UNREACH : ICMPV6_DEST_UNREACH;

	switch (error) {
	case ECONNREFUSED:
		return (struct icmp_kind){type, ipv4 ? ICMP_PORT_UNREACH : ICMPV6_PORT_UNREACH};
	case ENETUNREACH:
		return (struct icmp_kind){type, ipv4 ? ICMP_NET_UNREACH : ICMPV6_NOROUTE};
	case EACCES:
		return (struct icmp_kind){type, ICMPV6_ADM_PROHIBITED};
	default:
		return (struct icmp_kind){type, ipv4 ? ICMP_HOST_UNREACH : ICMPV6_ADDR_UNREACH};
	}
}

bool packet_parse_refusal(const struct sk_buff *skb, const struct packet *icmp,
			  struct packet *quoted)
{
	const bool ipv4 = endpoint_is_ipv4(&icmp->source);
	const struct icmp_kind refusal = packet_icmp_kind(ipv4, ECONNREFUSED);
	struct icmp_kind kind;

	return icmp->protocol == (ipv4 ? IPPROTO_ICMP : IPPROTO_ICMPV6) &&
	       !skb_copy_bits(skb, icmp->payload, &kind, sizeof(kind)) &&
	       kind.type == refusal.type && kind.code == refusal.code &&
	       packet_parse(skb, icmp->payload + sizeof(struct icmphdr), quoted) &&
	       quoted->protocol == IPPROTO_UDP;
}

static struct sk_buff *packet_new(u32 length, packet_fill_fn fill, void *context)
{
	const u32 linear = length <= PACKET_LINEAR_MAX ? length : 0;
	u32 offset = linear;
	int error, i;
	struct sk_buff *skb = alloc_skb_with_frags(PACKET_HEADERS_MAX + linear, length - linear, 0,
						   &error, GFP_ATOMIC | __GFP_NOWARN);

	if (!skb)
		return NULL;
	skb_reserve(skb, PACKET_HEADERS_MAX);
	fill(context, 0, skb_put(skb, linear), linear);
	skb->data_len = length - linear;
	skb->len += length - linear;
	for (i = 0; i < skb_shinfo(skb)->nr_frags; i++) {
		const skb_frag_t *fragment = &skb_shinfo(skb)->frags[i];

		fill(context, offset, skb_frag_address(fragment), skb_frag_size(fragment));
		offset += skb_frag_size(fragment);
	}
	return skb;
}

static void packet_push_ip(struct sk_buff *skb, const struct packet *packet)
{
	const u8 ttl = packet->ttl ?: PACKET_DEFAULT_TTL;

	if (endpoint_is_ipv4(&packet->source)) {
		struct iphdr *ip = skb_push(skb, sizeof(*ip));

		*ip = (struct iphdr){
			.version = 4,
			.ihl = 5,
			.tos = packet->tos,
			.tot_len = htons(skb->len),
			.ttl = ttl,
			.protocol = packet->protocol,
		};
		ip->saddr = endpoint_ipv4(&packet->source);
		ip->daddr = endpoint_ipv4(&packet->destination);
		ip_send_check(ip);
		skb->protocol = htons(ETH_P_IP);
	} else {
		struct ipv6hdr *ip = skb_push(skb, sizeof(*ip));

		ip6_flow_hdr(ip, packet->tos, 0);
		ip->payload_len = htons(skb->len - sizeof(*ip));
		ip->nexthdr = packet->protocol;
		ip->hop_limit = ttl;
		ip->saddr = endpoint_ipv6(&packet->source);
		ip->daddr = endpoint_ipv6(&packet->destination);
		skb->protocol = htons(ETH_P_IPV6);
	}
}

static void packet_push_udp(struct sk_buff *skb, const struct packet *packet)
{
	struct udphdr *udp = skb_push(skb, sizeof(*udp));

	udp->source = htons(packet->source.port);
	udp->dest = htons(packet->destination.port);
	udp->len = htons(skb->len);
	/* Nobody checks it, but IPv6 forbids zero. */
	udp->check = CSUM_MANGLED_0;
	packet_push_ip(skb, packet);
}

static bool packet_receive(struct sk_buff *skb, const struct packet *packet, bool loopback)
{
	skb->dev = netdev_for(loopback);
	skb->ip_summed = CHECKSUM_UNNECESSARY;
	skb_reset_mac_header(skb);
	skb_reset_network_header(skb);
	/* IPv4 takes a packet for 127.0.0.1 only with the route by which it was sent. */
	if (loopback && endpoint_is_ipv4(&packet->destination)) {
		struct flowi4 flow = {.daddr = endpoint_ipv4(&packet->destination)};
		struct rtable *route = ip_route_output_key(&init_net, &flow);

		if (!IS_ERR(route))
			skb_dst_set(skb, &route->dst);
	}
	if (!packet->held)
		return netif_rx(skb) == NET_RX_SUCCESS;
	*packet->held = skb;
	return true;
}

static bool packet_plausible(const struct packet *packet, u32 length)
{
	if (!endpoint_is_ipv4(&packet->source))
		return !endpoint_is_ipv4(&packet->destination) && length <= CIRCUIT_DATAGRAM_MAX;
	return endpoint_is_ipv4(&packet->destination) &&
	       length <= CIRCUIT_DATAGRAM_MAX - sizeof(struct iphdr);
}

bool packet_deliver_datagram(const struct packet *packet, bool loopback, u32 length,
			     packet_fill_fn fill, void *context)
{
	struct sk_buff *skb =
		packet_plausible(packet, length) ? packet_new(length, fill, context) : NULL;

	if (!skb)
		return false;
	packet_push_udp(skb, packet);
	return packet_receive(skb, packet, loopback);
}

struct sock *packet_find_socket(const struct circuit_endpoint *local,
				const struct circuit_endpoint *remote, bool loopback)
{
	const int device = netdev_for(loopback)->ifindex;
	const struct in6_addr from = endpoint_ipv6(remote);
	const struct in6_addr to = endpoint_ipv6(local);
	struct sock *sk;

	rcu_read_lock();
	if (ipv6_addr_v4mapped(&to))
		sk = udp4_lib_lookup(&init_net, from.s6_addr32[3], htons(remote->port),
				     to.s6_addr32[3], htons(local->port), device);
	else
		sk = udp6_lib_lookup(&init_net, &from, htons(remote->port), &to, htons(local->port),
				     device);
	rcu_read_unlock();
	return sk;
}

/* For an error that ICMP has no code for. @skb is the datagram, from its IPv4 header on. */
static bool packet_report_locally(struct sk_buff *skb, const struct packet *packet, bool loopback,
				  int error)
{
	struct sock *sk = packet_find_socket(&packet->source, &packet->destination, loopback);
	const bool queues = sk && compat_wants_errors(sk);

	skb_reset_network_header(skb);
	skb_pull(skb, sizeof(struct iphdr) + sizeof(struct udphdr));
	skb_reset_transport_header(skb);
	*SKB_EXT_ERR(skb) = (struct sock_exterr_skb){
		.ee = {.ee_errno = error, .ee_origin = SO_EE_ORIGIN_LOCAL},
		.addr_offset = offsetof(struct iphdr, daddr),
		.port = htons(packet->destination.port),
	};
	if (!queues || sock_queue_err_skb(sk, skb))
		kfree_skb(skb);
	if (!sk)
		return false;
	if (queues || READ_ONCE(sk->sk_state) == TCP_ESTABLISHED) {
		WRITE_ONCE(sk->sk_err, error);
		sk_error_report(sk);
	}
	sock_put(sk);
	return true;
}

bool packet_deliver_error(const struct packet *packet, bool loopback, int error, u32 length,
			  packet_fill_fn fill, void *context)
{
	const bool ipv4 = endpoint_is_ipv4(&packet->source);
	const struct icmp_kind kind = packet_icmp_kind(ipv4, error);
	const struct packet reply = {
		.source = packet->destination,
		.destination = packet->source,
		.protocol = ipv4 ? IPPROTO_ICMP : IPPROTO_ICMPV6,
		.held = packet->held,
	};
	struct sk_buff *skb = NULL;

	if (packet_plausible(packet, 0))
		skb = packet_new(min(length, PACKET_QUOTE_MAX), fill, context);
	if (!skb)
		return false;
	packet_push_udp(skb, packet);
	if (ipv4 && error == EACCES)
		return packet_report_locally(skb, packet, loopback, error);
	*(struct icmphdr *)skb_push(skb, sizeof(struct icmphdr)) =
		(struct icmphdr){.type = kind.type, .code = kind.code};
	packet_push_ip(skb, &reply);
	return packet_receive(skb, &reply, loopback);
}
