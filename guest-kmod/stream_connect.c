// SPDX-License-Identifier: GPL-2.0-or-later
/* connect() and shutdown(), with the same use of sock->state as the kernel's TCP. */
#include <net/inet_hashtables.h>
#include <net/tcp.h>

#include "compat.h"
#include "route.h"
#include "setup.h"
#include "stats.h"
#include "stream.h"
#include "transfer.h"

/* As long as TCP would go on sending its SYN. */
static unsigned long stream_connect_timeout(const struct sock *sk)
{
	const struct inet_connection_sock *connection = inet_csk(sk);
	const unsigned int user_ms = READ_ONCE(connection->icsk_user_timeout);
	const unsigned int retries =
		READ_ONCE(connection->icsk_syn_retries)
			?: READ_ONCE(sock_net(sk)->ipv4.sysctl_tcp_syn_retries);
	const unsigned long total = stream_backoff_time(TCP_TIMEOUT_INIT, retries);

	return user_ms ? min(total, msecs_to_jiffies(user_ms)) : total;
}

/* The socket is locked. The result comes with a reference. */
static struct stream *stream_dial(struct socket *sock, const struct route_choice *choice)
{
	struct sock *sk = sock->sk;
	struct inet_sock *inet = inet_sk(sk);
	struct circuit *circuit;

	if (!inet->inet_num) {
		if (sk->sk_prot->get_port(sk, 0))
			return ERR_PTR(-EADDRNOTAVAIL);
		inet->inet_sport = htons(inet->inet_num);
	}
	circuit = stream_new_circuit();
	if (!circuit)
		return ERR_PTR(-ENOBUFS);
	circuit->local = choice->local;
	circuit->local.port = inet->inet_num;
	circuit->remote = choice->remote;
	circuit->loopback = choice->loopback;
	/* TCP remembers even a shutdown() that it answered with ENOTCONN. */
	stream_of(circuit)->shutdown = READ_ONCE(sk->sk_shutdown);
	setup_call(circuit, stream_connect_timeout(sk));
	WRITE_ONCE(sk->sk_err, 0);
	sock->state = SS_CONNECTING;
	circuit_get(circuit);
	stream_attach(stream_of(circuit), sock);
	stat_add(tcp_connects, 1);
	circuit_serve(circuit);
	return stream_of(circuit);
}

/* Makes a locked socket unconnected again, if @stream is still its own. */
static void stream_disconnect(struct stream *stream, struct socket *sock)
{
	struct sock *sk = sock->sk;

	if (READ_ONCE(stream->dropped))
		return;
	stream_put(stream_detach(sock, true));
	sock->state = SS_UNCONNECTED;
	WRITE_ONCE(sk->sk_shutdown, 0);
	if (inet_csk(sk)->icsk_bind_hash && sk->sk_state == TCP_CLOSE &&
	    !(sk->sk_userlocks & SOCK_BINDPORT_LOCK))
		inet_put_port(sk);
	if (!inet_csk(sk)->icsk_bind_hash && !(sk->sk_userlocks & SOCK_BINDADDR_LOCK))
		inet_reset_saddr(sk);
	compat_note_connected(sk);
	sk->sk_state_change(sk);
}

static int stream_state_now(struct stream *stream)
{
	int state;

	spin_lock_bh(&stream->circuit.lock);
	state = stream_state(stream);
	spin_unlock_bh(&stream->circuit.lock);
	return state;
}

static void stream_abort(struct stream *stream, struct socket *sock)
{
	const bool closed = stream_state_now(stream) == TCP_CLOSE;

	stream_disconnect(stream, sock);
	if (closed)
		return;
	WRITE_ONCE(sock->sk->sk_err, ECONNRESET);
	sk_error_report(sock->sk);
}

static bool stream_answered(struct stream *stream, u32 unused)
{
	return stream_state(stream) != TCP_SYN_SENT;
}

static int stream_finish_connect(struct stream *stream, struct socket *sock, bool nonblocking,
				 int pending)
{
	struct sock *sk = sock->sk;
	long timeout = sock_sndtimeo(sk, nonblocking);
	int error;

	/* Callers count on the first answer being "in progress", however quick the peer is. */
	if (nonblocking && pending == -EINPROGRESS)
		return pending;
	error = stream_wait(stream, sk, &timeout, stream_answered, 0);
	if (error)
		return error == -EAGAIN ? pending : error;
	lock_sock(sk);
	/* A blocking call succeeds if it was ever connected: the peer may be quick to reset. */
	if (stream_state_now(stream) != TCP_CLOSE ||
	    (pending == -EINPROGRESS && stream->circuit.connected && !stream->dropped)) {
		sock->state = SS_CONNECTED;
	} else {
		error = sock_error(sk) ?: -ECONNABORTED;
		stream_disconnect(stream, sock);
	}
	release_sock(sk);
	return error;
}

bool stream_connect(struct socket *sock, struct sockaddr *address, int length, bool nonblocking,
		    int *result)
{
	struct sock *sk = sock->sk;
	struct route_choice choice;
	struct stream *stream;
	int pending = 0;

	if (length < (int)sizeof(address->sa_family))
		return false;
	lock_sock(sk);
	stream = stream_get(sock);
	if (!stream) {
		if (sock->state == SS_UNCONNECTED && sk->sk_state == TCP_CLOSE &&
		    !compat_has_listened(sk) && route_choose_circuit(sk, address, length, &choice))
			stream = stream_dial(sock, &choice);
		pending = -EINPROGRESS;
	} else if (address->sa_family == AF_UNSPEC) {
		stream_abort(stream, sock);
		*result = 0;
	} else if (sock->state == SS_CONNECTING) {
		pending = -EALREADY;
	} else {
		*result = sock->state == SS_CONNECTED ? -EISCONN : -EINVAL;
	}
	release_sock(sk);

	if (!stream)
		return false;
	if (IS_ERR(stream)) {
		*result = PTR_ERR(stream);
		return true;
	}
	if (pending)
		*result = stream_finish_connect(stream, sock, nonblocking, pending);
	stream_put(stream);
	return true;
}

int stream_shutdown(struct stream *stream, struct socket *sock, int how)
{
	struct circuit *circuit = &stream->circuit;
	struct sock *sk = sock->sk;
	int state;

	if (how < SHUT_RD || how > SHUT_RDWR)
		return -EINVAL;
	lock_sock(sk);
	state = stream_state_now(stream);
	if (state == TCP_SYN_SENT) {
		stream_abort(stream, sock);
	} else if (!stream->dropped) {
		if (sock->state == SS_CONNECTING)
			sock->state = state == TCP_CLOSE ? SS_DISCONNECTING : SS_CONNECTED;
		spin_lock_bh(&circuit->lock);
		if (stream->shutdown != SHUTDOWN_MASK)
			stream->arrived_at_shutdown = transfer_arrived(circuit);
		/* Pairs with stream_admitted(). */
		smp_store_release(&stream->shutdown, stream->shutdown | (how + 1));
		circuit->finish_wanted |= how != SHUT_RD;
		stream_update(stream);
		spin_unlock_bh(&circuit->lock);
		sk->sk_state_change(sk);
	}
	release_sock(sk);
	circuit_serve(circuit);
	return state == TCP_CLOSE ? -ENOTCONN : 0;
}
