// SPDX-License-Identifier: GPL-2.0-or-later
#include <net/ip6_route.h>
#include <net/route.h>

#include "address.h"
#include "main.h"
#include "netdev.h"
#include "route.h"

static bool route_judge(struct dst_entry *dst, struct route_choice *choice)
{
	const bool ours = dst->dev == netdev_circuit;

	choice->loopback = param_loopback_circuits && (dst->dev->flags & IFF_LOOPBACK);
	dst_release(dst);
	return ours || choice->loopback;
}

static bool route_ipv4(struct sock *sk, __be32 address, __be16 port, struct route_choice *choice)
{
	const struct inet_sock *inet = inet_sk(sk);
	struct rtable *route;
	struct flowi4 flow;
	bool unicast;

	flowi4_init_output(&flow, sk->sk_bound_dev_if, READ_ONCE(sk->sk_mark),
			   RT_TOS(READ_ONCE(inet->tos)), RT_SCOPE_UNIVERSE, IPPROTO_TCP, 0, address,
			   inet->inet_saddr, port, inet->inet_sport, sk->sk_uid);
	route = ip_route_output_flow(sock_net(sk), &flow, sk);
	if (IS_ERR(route))
		return false;
	unicast = !(route->rt_flags & (RTCF_MULTICAST | RTCF_BROADCAST));
	choice->local = endpoint_from_ipv4(flow.saddr, 0);
	choice->remote = endpoint_from_ipv4(flow.daddr, port);
	return route_judge(&route->dst, choice) && unicast;
}

static bool route_ipv6(struct sock *sk, const struct sockaddr_in6 *address,
		       struct route_choice *choice)
{
	const bool bound_to_ipv4 = ipv6_addr_v4mapped(&sk->sk_v6_rcv_saddr);
	struct flowi6 flow = {
		.flowi6_oif = sk->sk_bound_dev_if,
		.flowi6_mark = READ_ONCE(sk->sk_mark),
		.flowi6_proto = IPPROTO_TCP,
		.flowi6_uid = sk->sk_uid,
		.saddr = sk->sk_v6_rcv_saddr,
		.daddr = address->sin6_addr,
		.fl6_sport = inet_sk(sk)->inet_sport,
		.fl6_dport = address->sin6_port,
	};
	struct dst_entry *dst;

	if (ipv6_addr_v4mapped(&flow.daddr))
		return !ipv6_only_sock(sk) &&
		       route_ipv4(sk, flow.daddr.s6_addr32[3], address->sin6_port, choice);
	if (ipv6_addr_any(&flow.daddr))
		flow.daddr = in6addr_loopback;
	if (bound_to_ipv4 ||
	    (ipv6_addr_type(&flow.daddr) & (IPV6_ADDR_MULTICAST | IPV6_ADDR_LINKLOCAL)))
		return false;
	dst = ip6_dst_lookup_flow(sock_net(sk), sk, &flow, NULL);
	if (IS_ERR(dst))
		return false;
	choice->local = endpoint_from_ipv6(&flow.saddr, 0);
	choice->remote = endpoint_from_ipv6(&flow.daddr, address->sin6_port);
	return route_judge(dst, choice);
}

bool route_choose_circuit(struct sock *sk, const struct sockaddr *address, int length,
			  struct route_choice *choice)
{
	const struct sockaddr_in *ipv4 = (const struct sockaddr_in *)address;

	if (length < (int)sizeof(*ipv4) || address->sa_family != sk->sk_family)
		return false;
	if (sk->sk_family == AF_INET)
		return route_ipv4(sk, ipv4->sin_addr.s_addr, ipv4->sin_port, choice);
	return length >= SIN6_LEN_RFC2133 &&
	       route_ipv6(sk, (const struct sockaddr_in6 *)address, choice);
}
