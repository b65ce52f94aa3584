// SPDX-License-Identifier: GPL-2.0-or-later
#include <circuit/view.h>
#include <linux/module.h>
#include <net/route.h>
#include <net/udp.h>

#include "address.h"
#include "datagram.h"
#include "firewall.h"
#include "flow.h"
#include "netdev.h"
#include "transfer.h"
#include "view_udp.h"

/* A peer can keep the ring full of frames that the stack drops. After this many, a reader rests. */
#define VIEW_UDP_PULLS 64

static struct table {
	const struct proto_ops *native;
	struct proto_ops ops;
} tables[2];
static DEFINE_MUTEX(tables_mutex);

static struct table *view_udp_table(const struct socket *sock)
{
	/* IPV6_ADDRFORM changes all else that would tell. */
	return &tables[sock->sk->sk_prot_creator != &udp_prot];
}

static bool view_udp_has_input(struct sock *sk)
{
	return READ_ONCE(sk->sk_err) || !skb_queue_empty_lockless(&sk->sk_receive_queue) ||
	       !skb_queue_empty_lockless(&udp_sk(sk)->reader_queue);
}

/* Under circuit->lock. */
static void view_udp_note_input(struct circuit *circuit, struct sock *sk)
{
	if (circuit->view)
		WRITE_ONCE(circuit->view_status->queued, view_udp_has_input(sk));
}

/* Not by the stack's backlog, where the next frames would overtake it, or follow and overflow. */
static void view_udp_pull(struct circuit *circuit, struct sock *sk)
{
	struct sk_buff *skb = NULL;

	spin_lock_bh(&circuit->lock);
	if (circuit->view && !view_udp_has_input(sk))
		skb = datagram_take(circuit);
	spin_unlock(&circuit->lock);
	if (skb)
		netif_receive_skb(skb);
	local_bh_enable();
}

static bool view_udp_await(struct circuit *circuit)
{
	bool more;

	spin_lock_bh(&circuit->lock);
	more = circuit->view && datagram_await(circuit);
	spin_unlock_bh(&circuit->lock);
	return more;
}

static int view_udp_receive(struct circuit *circuit, struct socket *sock, struct msghdr *message,
			    size_t length, int flags)
{
	DEFINE_WAIT_FUNC(wait, woken_wake_function);
	struct sock *sk = sock->sk;
	long timeout = sock_rcvtimeo(sk, flags & MSG_DONTWAIT);
	unsigned int futile = 0;
	int result;

	add_wait_queue(sk_sleep(sk), &wait);
	for (;; cond_resched()) {
		view_udp_pull(circuit, sk);
		result = view_udp_table(sock)->native->recvmsg(sock, message, length,
							       flags | MSG_DONTWAIT);
		if (result != -EAGAIN)
			break;
		if (view_udp_await(circuit) && ++futile % VIEW_UDP_PULLS)
			continue;
		if (!timeout)
			break;
		if (signal_pending(current) || READ_ONCE(sk->sk_shutdown) & RCV_SHUTDOWN) {
			result = signal_pending(current) ? sock_intr_errno(timeout) : 0;
			break;
		}
		if (!view_udp_await(circuit)) {
			timeout = wait_woken(&wait, TASK_INTERRUPTIBLE, timeout);
		} else {
			schedule_timeout_interruptible(1);
			timeout -= timeout != MAX_SCHEDULE_TIMEOUT;
		}
	}
	remove_wait_queue(sk_sleep(sk), &wait);
	return result;
}

static int view_udp_recvmsg(struct socket *sock, struct msghdr *message, size_t length, int flags)
{
	struct circuit *circuit = flags & MSG_ERRQUEUE ? NULL : flow_of_viewer(sock->sk);
	int result;

	if (!circuit)
		return view_udp_table(sock)->native->recvmsg(sock, message, length, flags);
	result = view_udp_receive(circuit, sock, message, length, flags);
	spin_lock_bh(&circuit->lock);
	view_udp_note_input(circuit, sock->sk);
	spin_unlock_bh(&circuit->lock);
	circuit_put(circuit);
	return result;
}

static __poll_t view_udp_poll(struct file *file, struct socket *sock, poll_table *wait)
{
	const __poll_t wanted = poll_requested_events(wait);
	__poll_t events = view_udp_table(sock)->native->poll(file, sock, wait);
	struct circuit *circuit = flow_of_viewer(sock->sk);

	if (!circuit)
		return events;
	spin_lock_bh(&circuit->lock);
	view_udp_note_input(circuit, sock->sk);
	if (circuit->view) {
		if (events & EPOLLRDHUP)
			WRITE_ONCE(circuit->view_status->shut, 1);
		if (wanted & (EPOLLIN | EPOLLRDNORM) && datagram_await(circuit))
			events |= EPOLLIN | EPOLLRDNORM;
		if (wanted & (EPOLLOUT | EPOLLWRNORM) && !transfer_await_room(circuit))
			events &= ~(EPOLLOUT | EPOLLWRNORM | EPOLLWRBAND);
	}
	spin_unlock_bh(&circuit->lock);
	circuit_put(circuit);
	return events;
}

static int view_udp_setsockopt(struct socket *sock, int level, int name, sockptr_t value,
			       unsigned int length)
{
	/* It would replace our table of operations, and with it our hold on the module. */
	if (level == SOL_IPV6 && name == IPV6_ADDRFORM)
		return -ENOPROTOOPT;
	return view_udp_table(sock)->native->setsockopt(sock, level, name, value, length);
}

/* For good, since a caller may be asleep in them. The socket layer puts the module at the end. */
static void view_udp_override_ops(struct socket *sock)
{
	struct table *table = view_udp_table(sock);

	mutex_lock(&tables_mutex);
	if (!table->native) {
		table->native = sock->ops;
		table->ops = *sock->ops;
		table->ops.owner = THIS_MODULE;
		table->ops.recvmsg = view_udp_recvmsg;
		table->ops.poll = view_udp_poll;
		table->ops.setsockopt = view_udp_setsockopt;
	}
	if (sock->ops == table->native) {
		__module_get(THIS_MODULE);
		/* Whoever finds the table finds it filled in. */
		smp_store_release(&sock->ops, &table->ops);
		module_put(table->native->owner);
	}
	mutex_unlock(&tables_mutex);
}

/* The socket is locked. Fills in what its datagrams would carry. */
static int view_udp_describe(struct sock *sk, struct packet *packet)
{
	const struct inet_sock *inet = inet_sk(sk);
	struct dst_entry *route = sk_dst_get(sk);
	const bool routed = route && route->dev == netdev_circuit && !dst_xfrm(route);

	dst_release(route);
	if (sk->sk_state != TCP_ESTABLISHED)
		return -ENOTCONN;
	if (!routed || (sk->sk_family == AF_INET) != (sk->sk_prot_creator == &udp_prot))
		return -EOPNOTSUPP;
	/* Sockets that share a port also share its flows. */
	if (sk->sk_reuse || sk->sk_reuseport)
		return -EBUSY;
	packet->source = endpoint_bound_to(sk, inet->inet_num);
	packet->destination = sk->sk_family == AF_INET6
				      ? endpoint_from_ipv6(&sk->sk_v6_daddr, inet->inet_dport)
				      : endpoint_from_ipv4(inet->inet_daddr, inet->inet_dport);
	if (endpoint_is_ipv4(&packet->destination)) {
		packet->tos = inet->tos;
		packet->ttl = inet->uc_ttl < 0 ? IPDEFTTL : inet->uc_ttl;
	} else {
		packet->tos = inet6_sk(sk)->tclass;
		packet->ttl = inet6_sk(sk)->hop_limit < 0 ? IPDEFTTL : inet6_sk(sk)->hop_limit;
	}
	return 0;
}

struct circuit *view_udp_circuit(struct socket *sock, struct circuit_datagram *header)
{
	struct sock *sk = sock->sk;
	struct packet packet = {};
	struct circuit *circuit = NULL;
	int error;

	if (!sk || (sk->sk_family != AF_INET && sk->sk_family != AF_INET6) || !sk_is_udp(sk))
		return ERR_PTR(-EOPNOTSUPP);
	lock_sock(sk);
	error = view_udp_describe(sk, &packet);
	if (error)
		circuit = ERR_PTR(error);
	else if (firewall_allows_bypass(endpoint_is_ipv4(&packet.destination)))
		circuit = flow_for_viewer(&packet, sk);
	if (!IS_ERR_OR_NULL(circuit))
		view_udp_override_ops(sock);
	release_sock(sk);
	header->tos = packet.tos;
	header->ttl = packet.ttl;
	header->peer = packet.destination;
	return circuit;
}
