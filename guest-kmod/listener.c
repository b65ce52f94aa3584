// SPDX-License-Identifier: GPL-2.0-or-later
#include <linux/hashtable.h>
#include <net/inet6_hashtables.h>
#include <net/tcp.h>
#include <net/transp_v6.h>

#include "address.h"
#include "claim.h"
#include "compat.h"
#include "hook.h"
#include "listener.h"
#include "netdev.h"
#include "setup.h"
#include "stats.h"
#include "stream.h"

struct listener {
	struct hlist_node node;
	struct sock *sk;
	/* Each stream in these lists has a reference. */
	struct list_head ready;
	struct list_head waiting; /* Behind a full backlog, where TCP's callers would retry. */
	unsigned int ready_count;
};

/* Guards the table and every listener in it. Taken before a circuit's lock. */
static DEFINE_SPINLOCK(listeners_lock);
static DEFINE_HASHTABLE(listeners, 8);

static struct listener *listener_find(const struct sock *sk)
{
	struct listener *listener;

	hash_for_each_possible(listeners, listener, node, (unsigned long)sk)
		if (listener->sk == sk)
			return listener;
	return NULL;
}

static void listener_remove(struct listener *listener, struct stream *stream)
{
	list_del(&stream->node);
	listener->ready_count -= stream->admitted;
	stream->listener = NULL;
}

/* Completes waiting calls while the backlog has room. The caller itself serves @except. */
static void listener_admit(struct listener *listener, const struct circuit *except)
{
	struct sock *sk = listener->sk;

	while (!list_empty(&listener->waiting) &&
	       listener->ready_count <= READ_ONCE(sk->sk_max_ack_backlog)) {
		struct stream *stream = list_first_entry(&listener->waiting, struct stream, node);

		list_move_tail(&stream->node, &listener->ready);
		stream->admitted = true;
		listener->ready_count++;
		setup_accept(&stream->circuit);
		if (&stream->circuit != except)
			circuit_schedule(&stream->circuit);
		sk->sk_data_ready(sk);
	}
}

void listener_forget(struct circuit *circuit)
{
	struct stream *stream = stream_of(circuit);
	struct listener *listener;
	bool forget;

	/* As in TCP, a connection that was made is accepted even after its reset. */
	if (circuit->caller || circuit->base)
		return;
	spin_lock_bh(&listeners_lock);
	listener = stream->listener;
	/* The last stays too: poll() may have promised it to an accept() that would block. */
	forget = listener && (!stream->admitted || listener->ready_count > 1);
	if (forget) {
		listener_remove(listener, stream);
		listener_admit(listener, NULL);
	}
	spin_unlock_bh(&listeners_lock);
	if (forget)
		stream_put(stream);
}

int listener_listen(struct socket *sock, int backlog)
{
	struct listener *fresh = kzalloc(sizeof(*fresh), GFP_KERNEL);
	struct listener *listener;
	int error;

	if (!fresh)
		return -ENOMEM;
	error = hook_native(sock)->listen(sock, backlog);
	spin_lock_bh(&listeners_lock);
	listener = listener_find(sock->sk);
	if (listener) {
		listener_admit(listener, NULL);
	} else if (!error) {
		fresh->sk = sock->sk;
		INIT_LIST_HEAD(&fresh->ready);
		INIT_LIST_HEAD(&fresh->waiting);
		hash_add(listeners, &fresh->node, (unsigned long)sock->sk);
		fresh = NULL;
		claim_listening(sock->sk);
	}
	spin_unlock_bh(&listeners_lock);
	kfree(fresh);
	return error;
}

static void listener_discard(struct stream *stream)
{
	circuit_close(&stream->circuit, ECONNRESET);
	circuit_fail(&stream->circuit, ECONNRESET);
	stream_put(stream);
}

void listener_stop(struct sock *sk)
{
	struct stream *stream, *next;
	struct listener *listener;

	spin_lock_bh(&listeners_lock);
	listener = listener_find(sk);
	if (listener) {
		hash_del(&listener->node);
		claim_not_listening(sk);
		list_splice(&listener->waiting, &listener->ready);
		list_for_each_entry(stream, &listener->ready, node)
			stream->listener = NULL;
	}
	spin_unlock_bh(&listeners_lock);
	if (!listener)
		return;
	list_for_each_entry_safe(stream, next, &listener->ready, node)
		listener_discard(stream);
	kfree(listener);
}

/* The kernel's own look-up knows about wildcards, dual stacks, devices and SO_REUSEPORT. */
static struct sock *listener_look_up(const struct circuit *circuit)
{
	struct inet_hashinfo *table = init_net.ipv4.tcp_death_row.hashinfo;
	const int device = netdev_for(circuit->loopback)->ifindex;
	const struct in6_addr remote = endpoint_ipv6(&circuit->remote);
	const struct in6_addr local = endpoint_ipv6(&circuit->local);
	const __be16 remote_port = htons(circuit->remote.port);

	if (ipv6_addr_v4mapped(&local) != ipv6_addr_v4mapped(&remote))
		return NULL;
	if (ipv6_addr_v4mapped(&local))
		return __inet_lookup_listener(&init_net, table, NULL, 0, remote.s6_addr32[3],
					      remote_port, local.s6_addr32[3], circuit->local.port,
					      device, 0);
	return inet6_lookup_listener(&init_net, table, NULL, 0, &remote, remote_port, &local,
				     circuit->local.port, device, 0);
}

int listener_offer(struct circuit *circuit)
{
	struct listener *listener;

	rcu_read_lock();
	spin_lock_bh(&listeners_lock);
	listener = listener_find(listener_look_up(circuit));
	if (listener) {
		circuit_get(circuit);
		stream_of(circuit)->listener = listener;
		list_add_tail(&stream_of(circuit)->node, &listener->waiting);
		listener_admit(listener, circuit);
	}
	spin_unlock_bh(&listeners_lock);
	rcu_read_unlock();
	return listener ? 0 : -ECONNREFUSED;
}

static bool listener_has_ready(const struct sock *sk)
{
	const struct listener *listener;
	bool ready;

	spin_lock_bh(&listeners_lock);
	listener = listener_find(sk);
	ready = listener && listener->ready_count;
	spin_unlock_bh(&listeners_lock);
	return ready;
}

__poll_t listener_poll(struct sock *sk, __poll_t events)
{
	if (inet_sk_state_load(sk) == TCP_LISTEN && listener_has_ready(sk))
		events |= EPOLLIN | EPOLLRDNORM;
	return events;
}

static struct stream *listener_take(const struct sock *sk)
{
	struct stream *stream = NULL;
	struct listener *listener;

	spin_lock_bh(&listeners_lock);
	listener = listener_find(sk);
	if (listener && listener->ready_count) {
		stream = list_first_entry(&listener->ready, struct stream, node);
		listener_remove(listener, stream);
		listener_admit(listener, NULL);
	}
	spin_unlock_bh(&listeners_lock);
	return stream;
}

/* As in TCP, a connection keeps its port bound after the listener has gone. */
static void listener_share_port(struct sock *sk, struct sock *child,
				const struct circuit_endpoint *local)
{
	struct inet_sock *inet = inet_sk(child);

	inet->inet_rcv_saddr = endpoint_is_ipv4(local) ? endpoint_ipv4(local) : LOOPBACK4_IPV6;
	inet->inet_saddr = inet->inet_rcv_saddr;
	if (child->sk_family == AF_INET6)
		inet6_sk(child)->saddr = child->sk_v6_rcv_saddr = endpoint_ipv6(local);
	inet->inet_sport = htons(local->port);
	inet->inet_num = local->port;
	lock_sock(sk);
	local_bh_disable();
	if (sk->sk_state != TCP_LISTEN || __inet_inherit_port(sk, child))
		inet->inet_num = 0;
	local_bh_enable();
	release_sock(sk);
}

/* The new socket needs a native struct sock of its own, which we take from a throw-away socket. */
static int listener_accept_circuit(struct sock *sk, struct socket *newsock)
{
	struct stream *stream = listener_take(sk);
	struct socket *donor;
	int error;

	if (!stream)
		return -EAGAIN;
	error = __sock_create(sock_net(sk), sk->sk_family, SOCK_STREAM, IPPROTO_TCP, &donor, 0);
	if (error) {
		listener_discard(stream);
		return error;
	}
	sock_graft(donor->sk, newsock);
	newsock->flags |= donor->flags;
	donor->sk = NULL;
	sock_release(donor);
	stream_inherit_options(newsock->sk, sk);
	listener_share_port(sk, newsock->sk, &stream->circuit.local);
	newsock->state = SS_CONNECTED;
	stream_attach(stream, newsock);
	stat_add(tcp_accepts, 1);
	return 0;
}

/* The sources take turns to go first, so that neither can starve the other. */
static int listener_accept_either(struct socket *sock, struct socket *newsock)
{
	static atomic_t turn;
	const bool native_first = atomic_inc_return(&turn) & 1;
	int error = -EAGAIN;

	if (!native_first || reqsk_queue_empty(&inet_csk(sock->sk)->icsk_accept_queue))
		error = listener_accept_circuit(sock->sk, newsock);
	if (error == -EAGAIN)
		error = compat_accept_nowait(hook_native(sock), sock, newsock);
	if (error == -EAGAIN)
		error = listener_accept_circuit(sock->sk, newsock);
	return error;
}

int listener_accept(struct socket *sock, struct socket *newsock, bool nonblocking)
{
	struct sock *sk = sock->sk;
	long timeout = sock_rcvtimeo(sk, nonblocking);
	DEFINE_WAIT(wait);

	for (;;) {
		const int error = listener_accept_either(sock, newsock);

		if (error != -EAGAIN || !timeout)
			return error;
		if (signal_pending(current))
			return sock_intr_errno(timeout);
		prepare_to_wait_exclusive(sk_sleep(sk), &wait, TASK_INTERRUPTIBLE);
		if (inet_sk_state_load(sk) == TCP_LISTEN &&
		    reqsk_queue_empty(&inet_csk(sk)->icsk_accept_queue) && !listener_has_ready(sk))
			timeout = schedule_timeout(timeout);
		finish_wait(sk_sleep(sk), &wait);
	}
}
