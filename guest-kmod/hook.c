// SPDX-License-Identifier: GPL-2.0-or-later
/*
 * AF_INET cannot be registered twice, so we replace functions in the kernel's struct proto. Each
 * replacement calls the original. A TCP socket gets a table of operations that this module owns,
 * after which the socket layer holds the module for as long as the socket lives.
 */
#include <linux/delay.h>
#include <linux/module.h>
#include <net/sock.h>

#include "address.h"
#include "claim.h"
#include "flow.h"
#include "hook.h"
#include "main.h"
#include "socket.h"
#include "stream.h"

struct family {
	struct proto *tcp, *mptcp, *udp; /* NULL where the kernel has none. */
	const struct proto_ops *native_ops;
	struct proto_ops ops;
	int (*tcp_init)(struct sock *sk);
	struct proto watched_tcp;
	int (*mptcp_init)(struct sock *sk);
	int (*udp_get_port)(struct sock *sk, unsigned short port);
	void (*udp_put_port)(struct sock *sk);
	void (*udp_unhash)(struct sock *sk);
};

static struct family ipv4, ipv6;
/* Tasks inside the replacements that can sleep, and so outlast a grace period. */
static atomic_t sleepers;

static struct family *family_of(int family)
{
	return family == AF_INET6 ? &ipv6 : &ipv4;
}

bool hook_owns(const struct socket *sock)
{
	return sock->ops == &ipv4.ops || sock->ops == &ipv6.ops;
}

const struct proto_ops *hook_native(const struct socket *sock)
{
	return family_of(sock->ops->family)->native_ops;
}

static bool hook_wants(const struct sock *sk)
{
	return !sk->sk_kern_sock && sk->sk_socket && net_eq(sock_net(sk), &init_net) &&
	       module_is_live(THIS_MODULE);
}

static int hook_tcp_init(struct sock *sk)
{
	struct family *family = family_of(sk->sk_family);
	const int error = family->tcp_init(sk);

	if (!error && hook_wants(sk) && sk->sk_socket->ops == family->native_ops)
		sk->sk_socket->ops = &family->ops;
	return error;
}

/* SO_KEEPALIVE never reaches a socket's own setsockopt. */
static void hook_tcp_keepalive(struct sock *sk, int on)
{
	family_of(sk->sk_family)->tcp->keepalive(sk, on);
	stream_keepalive_changed(sk->sk_socket, on);
}

/* For these sockets alone: kTLS copies the kernel's struct proto, and would outlive the module. */
void hook_watch_keepalive(struct sock *sk, bool on)
{
	struct family *family = family_of(sk->sk_family);

	cmpxchg(&sk->sk_prot, on ? family->tcp : &family->watched_tcp,
		on ? &family->watched_tcp : family->tcp);
}

static int hook_mptcp_init(struct sock *sk)
{
	int error;

	atomic_inc(&sleepers);
	error = family_of(sk->sk_family)->mptcp_init(sk);
	if (!error && hook_wants(sk) && READ_ONCE(param_mptcp_as_tcp))
		error = mptcp_serve_as_tcp(sk);
	atomic_dec(&sleepers);
	return error;
}

/* The socket is locked, and already has the address that it is binding to. */
static int hook_udp_get_port(struct sock *sk, unsigned short port)
{
	const struct circuit_endpoint local = endpoint_bound_to(sk, port);
	struct claim *claim;
	int error;

	atomic_inc(&sleepers);
	claim = hook_wants(sk) ? claim_bind(sk, &local) : NULL;
	error = PTR_ERR_OR_ZERO(claim);
	if (!error) {
		error = family_of(sk->sk_family)->udp_get_port(sk, port);
		if (error)
			claim_withdraw(claim);
		else if (hook_wants(sk))
			flow_socket_bound(sk);
	}
	atomic_dec(&sleepers);
	return error;
}

static void hook_udp_put_port(struct sock *sk)
{
	family_of(sk->sk_family)->udp_put_port(sk);
	claim_socket_gone(sk);
}

static void hook_udp_unhash(struct sock *sk)
{
	family_of(sk->sk_family)->udp_unhash(sk);
	claim_socket_gone(sk);
	flow_socket_gone(sk);
}

/* Most of these structures are not exported, but a throw-away socket points at them. */
static struct proto *hook_probe(int family, int type, int protocol, const struct proto_ops **ops)
{
	struct socket *sock;
	struct proto *proto;

	if (sock_create_kern(&init_net, family, type, protocol, &sock))
		return NULL;
	proto = sock->sk->sk_prot_creator;
	if (ops)
		*ops = sock->ops;
	sock_release(sock);
	return proto;
}

/* The original is in place before anyone can call the replacement. */
#define HOOK_REPLACE(slot, original, replacement)                                                  \
	do {                                                                                       \
		(original) = (slot);                                                               \
		smp_store_release(&(slot), replacement);                                           \
	} while (0)

static bool hook_install(int number)
{
	struct family *family = family_of(number);

	family->tcp = hook_probe(number, SOCK_STREAM, IPPROTO_TCP, &family->native_ops);
	if (!family->tcp)
		return false;
	family->mptcp = hook_probe(number, SOCK_STREAM, IPPROTO_MPTCP, NULL);
	family->udp = hook_probe(number, SOCK_DGRAM, IPPROTO_UDP, NULL);
	family->ops = *family->native_ops;
	socket_override_ops(&family->ops);

	family->watched_tcp = *family->tcp;
	family->watched_tcp.keepalive = hook_tcp_keepalive;
	HOOK_REPLACE(family->tcp->init, family->tcp_init, hook_tcp_init);
	if (family->mptcp)
		HOOK_REPLACE(family->mptcp->init, family->mptcp_init, hook_mptcp_init);
	if (family->udp) {
		HOOK_REPLACE(family->udp->unhash, family->udp_unhash, hook_udp_unhash);
		HOOK_REPLACE(family->udp->put_port, family->udp_put_port, hook_udp_put_port);
		HOOK_REPLACE(family->udp->get_port, family->udp_get_port, hook_udp_get_port);
	}
	return true;
}

static void hook_restore(const struct family *family)
{
	if (family->tcp)
		WRITE_ONCE(family->tcp->init, family->tcp_init);
	if (family->mptcp)
		WRITE_ONCE(family->mptcp->init, family->mptcp_init);
	if (family->udp) {
		WRITE_ONCE(family->udp->get_port, family->udp_get_port);
		WRITE_ONCE(family->udp->put_port, family->udp_put_port);
		WRITE_ONCE(family->udp->unhash, family->udp_unhash);
	}
}

int hook_init(void)
{
	if (!hook_install(AF_INET))
		return -EAFNOSUPPORT;
	/* A guest may have booted with IPv6 turned off. */
	hook_install(AF_INET6);
	return 0;
}

void hook_exit(void)
{
	hook_restore(&ipv4);
	hook_restore(&ipv6);
	synchronize_rcu_tasks();
	while (atomic_read(&sleepers))
		msleep(10);
	synchronize_rcu_tasks();
}
