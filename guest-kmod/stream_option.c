// SPDX-License-Identifier: GPL-2.0-or-later
/* What a program asks about a connection, which the native socket in TCP_CLOSE cannot answer. */
#include <asm/ioctls.h>
#include <net/tcp.h>

#include "address.h"
#include "hook.h"
#include "link.h"
#include "stream.h"
#include "transfer.h"

/* A circuit has no segments. Programs that size datagrams by this get what Ethernet would give. */
#define STREAM_NOMINAL_MTU 1500
#define STREAM_NOMINAL_MSS 1428

int stream_getname(struct stream *stream, struct sock *sk, struct sockaddr *address, int peer)
{
	const struct circuit_endpoint *endpoint =
		peer ? &stream->circuit.remote : &stream->circuit.local;
	int state;

	spin_lock_bh(&stream->circuit.lock);
	state = stream_state(stream);
	spin_unlock_bh(&stream->circuit.lock);
	/* accept() and SO_PEERNAME pass 2, and get an answer in any state. */
	if (peer == 1 && (state == TCP_CLOSE || state == TCP_SYN_SENT))
		return -ENOTCONN;
	if (sk->sk_family == AF_INET) {
		*(struct sockaddr_in *)address = (struct sockaddr_in){
			.sin_family = AF_INET,
			.sin_port = htons(endpoint->port),
			.sin_addr.s_addr = endpoint_ipv4(endpoint),
		};
		return sizeof(struct sockaddr_in);
	}
	*(struct sockaddr_in6 *)address = (struct sockaddr_in6){
		.sin6_family = AF_INET6,
		.sin6_port = htons(endpoint->port),
		.sin6_addr = endpoint_ipv6(endpoint),
	};
	return sizeof(struct sockaddr_in6);
}

static bool stream_at_mark(struct stream *stream)
{
	bool at_mark;

	spin_lock_bh(&stream->circuit.lock);
	stream_update(stream);
	at_mark = stream->urgent && stream->urgent_at == (u32)READ_ONCE(stream->circuit.rx.total) +
								 stream->urgent_stale;
	spin_unlock_bh(&stream->circuit.lock);
	return at_mark;
}

static u32 stream_undelivered(struct stream *stream)
{
	u32 bytes;

	spin_lock_bh(&stream->circuit.lock);
	bytes = transfer_undelivered(&stream->circuit);
	spin_unlock_bh(&stream->circuit.lock);
	return bytes;
}

int stream_ioctl(struct stream *stream, struct sock *sk, unsigned int command, int __user *answer)
{
	switch (command) {
	case SIOCINQ:
		return put_user(stream_unread(stream, sk), answer);
	case SIOCOUTQ:
	case SIOCOUTQNSD:
		return put_user(stream_undelivered(stream), answer);
	case SIOCATMARK:
		return put_user(stream_at_mark(stream), answer);
	default:
		return -ENOIOCTLCMD;
	}
}

static int stream_mss(const struct sock *sk)
{
	return min_not_zero((int)READ_ONCE(tcp_sk(sk)->rx_opt.user_mss), STREAM_NOMINAL_MSS);
}

static void stream_describe(struct stream *stream, struct sock *sk, struct tcp_info *info)
{
	struct circuit *circuit = &stream->circuit;

	tcp_get_info(sk, info);
	info->tcpi_snd_mss = info->tcpi_rcv_mss = info->tcpi_advmss = stream_mss(sk);
	info->tcpi_pmtu = STREAM_NOMINAL_MTU;
	/* Too short to measure, and programs divide by it. */
	info->tcpi_rtt = info->tcpi_min_rtt = 1;
	info->tcpi_rttvar = 0;
	info->tcpi_last_data_sent = info->tcpi_last_data_recv = info->tcpi_last_ack_recv = 0;
	spin_lock_bh(&circuit->lock);
	info->tcpi_state = stream_state(stream);
	info->tcpi_notsent_bytes = transfer_undelivered(circuit);
	info->tcpi_bytes_sent = READ_ONCE(circuit->tx.total);
	info->tcpi_bytes_sent -= min_t(u64, info->tcpi_bytes_sent, info->tcpi_notsent_bytes);
	info->tcpi_bytes_acked = info->tcpi_bytes_sent;
	info->tcpi_bytes_received = READ_ONCE(circuit->rx.total) + transfer_available_hint(circuit);
	info->tcpi_snd_wnd = transfer_capacity(circuit);
	info->tcpi_snd_cwnd = info->tcpi_snd_wnd / info->tcpi_snd_mss;
	info->tcpi_rcv_space = circuit->rx.ring.buffer.size;
	spin_unlock_bh(&circuit->lock);
}

static int stream_answer(const void *answer, int size, char __user *value, int __user *length)
{
	int room;

	if (get_user(room, length))
		return -EFAULT;
	if (room < 0)
		return -EINVAL;
	size = min(size, room);
	return put_user(size, length) || copy_to_user(value, answer, size) ? -EFAULT : 0;
}

int stream_getsockopt(struct stream *stream, struct socket *sock, int level, int name,
		      char __user *value, int __user *length)
{
	struct tcp_info info;
	int number;

	if (level == SOL_TCP && name == TCP_INFO) {
		stream_describe(stream, sock->sk, &info);
		return stream_answer(&info, sizeof(info), value, length);
	}
	if (level == SOL_TCP && name == TCP_MAXSEG)
		number = stream_mss(sock->sk);
	else if ((level == SOL_IP && name == IP_MTU) ||
		 (level == SOL_IPV6 && name == IPV6_MTU && sock->sk->sk_family == AF_INET6))
		number = STREAM_NOMINAL_MTU;
	else
		return hook_native(sock)->getsockopt(sock, level, name, value, length);
	return stream_answer(&number, sizeof(number), value, length);
}

static struct circuit_options stream_read_options(const struct stream *stream,
						  const struct sock *sk, bool keepalive)
{
	const bool ipv4 = endpoint_is_ipv4(&stream->circuit.remote);
	const struct tcp_sock *tcp = tcp_sk(sk);

	return (struct circuit_options){
		.flags = (keepalive ? CIRCUIT_OPTION_KEEPALIVE : 0) |
			 (tcp->nonagle & TCP_NAGLE_OFF ? CIRCUIT_OPTION_NODELAY : 0),
		.tos = ipv4 ? READ_ONCE(inet_sk(sk)->tos) : inet6_sk(sk)->tclass,
		.ttl = max_t(int, ipv4 ? READ_ONCE(inet_sk(sk)->uc_ttl) : inet6_sk(sk)->hop_limit,
			     0),
		.keepalive_count = keepalive_probes(tcp),
		.keepalive_idle_s = min(keepalive_time_when(tcp) / HZ, MAX_TCP_KEEPIDLE),
		.keepalive_interval_s = min(keepalive_intvl_when(tcp) / HZ, MAX_TCP_KEEPINTVL),
		.user_timeout_ms = READ_ONCE(inet_csk(sk)->icsk_user_timeout),
	};
}

void stream_keepalive_changed(struct socket *sock, bool on)
{
	struct stream *stream = stream_get(sock);
	struct circuit_options options;
	const struct link *link;

	if (!stream)
		return;
	spin_lock_bh(&stream->circuit.lock);
	options = stream_read_options(stream, sock->sk, on);
	if (memcmp(&options, &stream->circuit.options, sizeof(options))) {
		stream->circuit.options = options;
		/* A new circuit's CONNECT carries them. */
		stream->circuit.options_changed = stream->circuit.state != CIRCUIT_NEW;
		link = circuit_link(&stream->circuit);
		if (link && link->to_proxy)
			circuit_schedule(&stream->circuit);
		else if (on || options.user_timeout_ms)
			stream_timer_start(stream);
	}
	spin_unlock_bh(&stream->circuit.lock);
	stream_put(stream);
}

void stream_options_changed(struct socket *sock)
{
	stream_keepalive_changed(sock, sock_flag(sock->sk, SOCK_KEEPOPEN));
}

/* The options that a program can see an accepted TCP socket take from its listener. */
void stream_inherit_options(struct sock *child, const struct sock *listener)
{
	static const enum sock_flags flags[] = {SOCK_KEEPOPEN, SOCK_LINGER, SOCK_URGINLINE,
						SOCK_ZEROCOPY};
	const struct tcp_sock *from = tcp_sk(listener);
	struct tcp_sock *to = tcp_sk(child);
	int i;

	for (i = 0; i < ARRAY_SIZE(flags); i++)
		sock_valbool_flag(child, flags[i], sock_flag(listener, flags[i]));
	child->sk_userlocks = listener->sk_userlocks & ~SOCK_BINDPORT_LOCK;
	child->sk_sndbuf = listener->sk_sndbuf;
	child->sk_rcvbuf = listener->sk_rcvbuf;
	child->sk_rcvlowat = listener->sk_rcvlowat;
	child->sk_sndtimeo = listener->sk_sndtimeo;
	child->sk_rcvtimeo = listener->sk_rcvtimeo;
	child->sk_lingertime = listener->sk_lingertime;
	child->sk_reuse = listener->sk_reuse;
	child->sk_reuseport = listener->sk_reuseport;
	child->sk_ipv6only = listener->sk_ipv6only;
	child->sk_bound_dev_if = listener->sk_bound_dev_if;
	child->sk_mark = listener->sk_mark;
	inet_sk(child)->tos = inet_sk(listener)->tos;
	inet_sk(child)->uc_ttl = inet_sk(listener)->uc_ttl;
	if (child->sk_family == AF_INET6) {
		inet6_sk(child)->tclass = inet6_sk(listener)->tclass;
		inet6_sk(child)->hop_limit = inet6_sk(listener)->hop_limit;
	}
	inet_csk(child)->icsk_user_timeout = inet_csk(listener)->icsk_user_timeout;
	to->nonagle = from->nonagle;
	to->recvmsg_inq = from->recvmsg_inq;
	to->notsent_lowat = from->notsent_lowat;
	to->rx_opt.user_mss = from->rx_opt.user_mss;
	to->keepalive_time = from->keepalive_time;
	to->keepalive_intvl = from->keepalive_intvl;
	to->keepalive_probes = from->keepalive_probes;
}
