// SPDX-License-Identifier: GPL-2.0-or-later
#include <linux/memcontrol.h>
#include <net/tcp.h>

#include "compat.h"
#include "stream.h"
#include "transfer.h"

/* The reader can start on a large write after this much of it. */
#define STREAM_SEND_PIECE (256U << 10)

static bool stream_can_send(struct stream *stream, u32 unused)
{
	return (stream_shutdown_mask(stream) & SEND_SHUTDOWN) ||
	       circuit_has_ended(&stream->circuit) ||
	       (stream->circuit.connected && stream_await_room(stream));
}

static bool stream_has_room(struct stream *stream, u32 unused)
{
	return stream->circuit.connected && transfer_has_room(&stream->circuit);
}

/* The peer has closed. As in TCP, the first write seems to work, and brings back a reset. */
static ssize_t stream_bounce(struct stream *stream, struct iov_iter *from)
{
	const size_t length = min_t(size_t, iov_iter_count(from), TRANSFER_DEFAULT_BUFFER);

	iov_iter_advance(from, length);
	spin_lock_bh(&stream->circuit.lock);
	stream->bounced = true;
	stream_update(stream);
	spin_unlock_bh(&stream->circuit.lock);
	return length;
}

/* Under the mutex. Returns how much it took, which is 0 if the caller must wait, or an error. */
static ssize_t stream_send_piece(struct stream *stream, struct sock *sk, struct msghdr *message)
{
	struct circuit *circuit = &stream->circuit;
	struct iov_iter *from = &message->msg_iter;
	ssize_t sent;
	u32 length;

	/* The service sets the finished flag under the mutex, so no byte can follow it. */
	if (READ_ONCE(sk->sk_err) || (stream_shutdown_mask(stream) & SEND_SHUTDOWN))
		return -EPIPE;
	if (!iov_iter_count(from) || !circuit->connected)
		return 0;
	if (circuit_has_ended(circuit) || circuit->peer_closed)
		return stream_bounce(stream, from);
	length =
		min_t(size_t, iov_iter_count(from), min(transfer_room(circuit), STREAM_SEND_PIECE));
	if (!length)
		return 0;
	sent = transfer_stage(circuit, from, length, GFP_KERNEL_ACCOUNT);
	stream_timer_wrote(stream);
	/* Older kernels splice a page at a time, and a wake-up for each would cost more than all
	 * else. */
	if (message->msg_flags & COMPAT_MSG_NOT_LAST_PAGE && !iov_iter_count(from))
		transfer_publish_quietly(circuit);
	else
		transfer_publish(circuit, sent > 0 && (message->msg_flags & MSG_OOB) &&
						  !iov_iter_count(from));
	return sent;
}

/*
 * Under the mutex. Queued bytes are charged to the writer's cgroup and cannot be reclaimed, so they
 * must stay well within the tightest limit above it.
 */
static void stream_follow_memory_limit(struct stream *stream)
{
#ifdef CONFIG_MEMCG
	unsigned long tightest = totalram_pages();
	struct mem_cgroup *group;
	int id = 0;

	rcu_read_lock();
	for (group = mem_cgroup_from_task(current); group; group = parent_mem_cgroup(group)) {
		const unsigned long most = READ_ONCE(group->memory.max);
		const unsigned long high = READ_ONCE(group->memory.high);

		if (min(most, high) <= tightest) {
			tightest = min(most, high);
			id = group->css.id;
		}
	}
	rcu_read_unlock();
	queue_set_group(&stream->circuit.tx.queue, id, id ? tightest * PAGE_SIZE : 0);
#endif
}

static int stream_send_all(struct stream *stream, struct sock *sk, struct msghdr *message)
{
	long timeout = sock_sndtimeo(sk, message->msg_flags & MSG_DONTWAIT);
	struct circuit *circuit = &stream->circuit;
	size_t total = 0;
	ssize_t result;

	do {
		mutex_lock(&circuit->mutex);
		stream_follow_memory_limit(stream);
		do {
			result = stream_send_piece(stream, sk, message);
			total += max_t(ssize_t, result, 0);
		} while (result > 0 && msg_data_left(message));
		mutex_unlock(&circuit->mutex);
		if (result || (!msg_data_left(message) && circuit->connected))
			break;
		if (!stream_spin(stream, &stream->send_spin, &timeout, stream_has_room, 0))
			result = stream_wait(stream, sk, &timeout, stream_can_send, 0);
		cond_resched();
	} while (!result);
	if (total || !result)
		return total;
	return sk_stream_error(sk, message->msg_flags, result);
}

/* We always copy, and say so at once to a sender that waits for MSG_ZEROCOPY's completion. */
static int stream_send_and_complete(struct stream *stream, struct sock *sk, struct msghdr *message)
{
	struct ubuf_info *completion;
	int result;

	lock_sock(sk);
	completion = msg_zerocopy_realloc(sk, 0, NULL);
	release_sock(sk);
	if (!completion)
		return -ENOBUFS;
	uarg_to_msgzc(completion)->zerocopy = 0;
	result = stream_send_all(stream, sk, message);
	if (result > 0)
		net_zcopy_put(completion);
	else
		net_zcopy_put_abort(completion, true);
	return result;
}

/* As in TCP, a size that the program has set turns off growth beyond it. */
static void stream_limit_sending(struct stream *stream, const struct sock *sk)
{
	/* The kernel keeps twice what the program asked for. */
	const u32 buffer = sk->sk_userlocks & SOCK_SNDBUF_LOCK ? READ_ONCE(sk->sk_sndbuf) / 2 : 0;
	const u32 unsent = READ_ONCE(tcp_sk(sk)->notsent_lowat);
	const u32 limit = min_not_zero(buffer, unsent < TRANSFER_DEFAULT_BUFFER ? unsent : 0);

	WRITE_ONCE(stream->circuit.send_limit, limit ? limit + TRANSFER_PEER_BUFFER : 0);
}

int stream_send(struct stream *stream, struct sock *sk, struct msghdr *message)
{
	stream_limit_sending(stream, sk);
	if (unlikely(message->msg_flags & MSG_ZEROCOPY) && sock_flag(sk, SOCK_ZEROCOPY) &&
	    !message->msg_ubuf && msg_data_left(message))
		return stream_send_and_complete(stream, sk, message);
	return stream_send_all(stream, sk, message);
}
