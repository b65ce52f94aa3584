// SPDX-License-Identifier: GPL-2.0-or-later
#include <net/tcp.h>

#include "stream.h"
#include "transfer.h"

/* The writer gets its room back after this much of a large read. */
#define STREAM_RECEIVE_PIECE (256U << 10)

struct reading {
	struct stream *stream;
	struct sock *sk;
	struct iov_iter *to;
	int flags;
	size_t wanted;
	size_t copied;
	u32 offset; /* How far a peek has got. */
	bool at_mark; /* It stopped ahead of an urgent byte. */
};

/* Under the mutex. Returns the bytes that can be read, with the urgent mark up to date for them. */
static u32 stream_survey(struct stream *stream)
{
	struct circuit *circuit = &stream->circuit;
	const u32 available = stream_admitted(stream, transfer_available(circuit));
	bool stale;
	u32 at;

	if (likely(!transfer_urgent(circuit, &at)))
		return available;
	spin_lock_bh(&circuit->lock);
	stream_update(stream);
	stale = stream->urgent_stale && available;
	if (stale) {
		stream->urgent_stale = false;
		transfer_consume(circuit, 1);
	}
	spin_unlock_bh(&circuit->lock);
	return available - stale;
}

static void reading_advance(struct reading *reading, u32 length)
{
	struct stream *stream = reading->stream;
	struct circuit *circuit = &stream->circuit;

	if (reading->flags & MSG_PEEK) {
		reading->offset += length;
		return;
	}
	if (likely(!READ_ONCE(stream->urgent))) {
		transfer_consume(circuit, length);
		return;
	}
	spin_lock_bh(&circuit->lock);
	transfer_consume(circuit, length);
	stream->urgent_stale = false;
	if (!circuit_position_reached(stream->urgent_at, circuit->rx.total))
		stream->urgent = URGENT_NONE;
	spin_unlock_bh(&circuit->lock);
}

/* Under the mutex. Returns 1 after progress, 0 if there is nothing to take, or -EFAULT. */
static int reading_step(struct reading *reading)
{
	struct stream *stream = reading->stream;
	struct circuit *circuit = &stream->circuit;
	const u32 available = stream_survey(stream);
	u32 length, copied;

	length = min(available - min(available, reading->offset), STREAM_RECEIVE_PIECE);
	if (unlikely(READ_ONCE(stream->urgent))) {
		const u32 to_mark =
			READ_ONCE(stream->urgent_at) - ((u32)circuit->rx.total + reading->offset);

		if (!to_mark && reading->copied) {
			reading->at_mark = true;
			return 0;
		}
		if (!to_mark && length && !sock_flag(reading->sk, SOCK_URGINLINE)) {
			reading_advance(reading, 1);
			return 1;
		}
		if (to_mark)
			length = min(length, to_mark);
	}
	length = min_t(size_t, length, reading->wanted - reading->copied);
	if (!length)
		return 0;
	copied = reading->flags & MSG_TRUNC
			 ? length
			 : transfer_peek(circuit, reading->offset, reading->to, length);
	reading_advance(reading, copied);
	reading->copied += copied;
	return copied < length ? -EFAULT : 1;
}

/* Under the mutex. Takes all that is there, and returns as reading_step() does. */
static int reading_take(struct reading *reading)
{
	struct circuit *circuit = &reading->stream->circuit;
	int result;

	do
		result = reading_step(reading);
	while (result > 0 && reading->copied < reading->wanted);
	/* Nothing tells us when a program turns on SIGIO, so the next bytes always ring. */
	if (!transfer_available_hint(circuit))
		transfer_await_data(circuit);
	/* A peek frees no room, so the rest can come only if the ring is emptied. */
	if (!result && (reading->flags & MSG_PEEK) &&
	    circuit->rx.queue.bytes <
		    max_t(u32, READ_ONCE(reading->sk->sk_rcvbuf), TRANSFER_PEER_BUFFER))
		transfer_gather(circuit, GFP_KERNEL_ACCOUNT);
	return result;
}

static bool stream_can_receive(struct stream *stream, u32 offset)
{
	if (stream_shutdown_mask(stream) & RCV_SHUTDOWN)
		return true;
	stream_await_data(stream);
	return transfer_available_hint(&stream->circuit) > offset &&
	       !READ_ONCE(stream->circuit.fault);
}

/* For a reader that polls: unless someone else wants the bell, the writer is spared the event. */
static bool stream_has_input(struct stream *stream, u32 offset)
{
	if (stream_shutdown_mask(stream) & RCV_SHUTDOWN)
		return true;
	if (!stream->wants_data && !stream->wants_edges && !sock_flag(stream->sk, SOCK_FASYNC))
		transfer_forgo_bell(&stream->circuit);
	return transfer_available_hint(&stream->circuit) > offset &&
	       !READ_ONCE(stream->circuit.fault);
}

/* Why a read of a stream that has ended got nothing. */
static int stream_receive_end(struct stream *stream, struct sock *sk)
{
	if (transfer_peer_finished(&stream->circuit) && !stream->dropped)
		return 0;
	return sock_error(sk) ?: stream->dropped ? -ENOTCONN : 0;
}

static int stream_receive_urgent(struct stream *stream, struct sock *sk, struct msghdr *message,
				 size_t length, int flags)
{
	struct circuit *circuit = &stream->circuit;
	int result = 0;
	u32 available, offset;

	mutex_lock(&circuit->mutex);
	available = stream_survey(stream);
	spin_lock_bh(&circuit->lock);
	offset = stream->urgent_at - (u32)circuit->rx.total;
	if (sock_flag(sk, SOCK_URGINLINE) || stream->urgent != URGENT_UNREAD)
		result = -EINVAL;
	else if (stream_state(stream) == TCP_CLOSE && !transfer_peer_finished(circuit))
		result = -ENOTCONN;
	else if (offset >= available)
		result = stream_shutdown_mask(stream) & RCV_SHUTDOWN ? 0 : -EAGAIN;
	else
		result = 1;
	if (result == 1 && !(flags & MSG_PEEK))
		stream->urgent = URGENT_READ;
	spin_unlock_bh(&circuit->lock);

	if (result == 1) {
		message->msg_flags |= MSG_OOB | (length ? 0 : MSG_TRUNC);
		if (!length)
			result = 0;
		else if (!(flags & MSG_TRUNC) &&
			 !transfer_peek(circuit, offset, &message->msg_iter, 1))
			result = -EFAULT;
	}
	mutex_unlock(&circuit->mutex);
	return result;
}

u32 stream_unread(struct stream *stream, struct sock *sk)
{
	struct circuit *circuit = &stream->circuit;
	u32 unread;

	mutex_lock(&circuit->mutex);
	unread = stream_survey(stream);
	if (READ_ONCE(stream->urgent) && !sock_flag(sk, SOCK_URGINLINE))
		unread = min(unread, READ_ONCE(stream->urgent_at) - (u32)circuit->rx.total);
	/* A program may poll this until a whole message is there. */
	if (circuit->rx.queue.bytes < TRANSFER_PEER_BUFFER &&
	    circuit->rx.ring.buffer.size < TRANSFER_PEER_BUFFER &&
	    transfer_available(circuit) - circuit->rx.queue.bytes == circuit->rx.ring.buffer.size)
		transfer_gather(circuit, GFP_KERNEL_ACCOUNT);
	mutex_unlock(&circuit->mutex);
	return unread;
}

static void stream_report_rest(struct stream *stream, struct sock *sk, struct msghdr *message)
{
	int rest = stream_unread(stream, sk);

	/* As in TCP, a pending end of file counts as something to read. */
	if (!rest && READ_ONCE(stream->told_finished))
		rest = 1;
	message->msg_inq = rest;
	if (tcp_sk(sk)->recvmsg_inq)
		put_cmsg(message, SOL_TCP, TCP_CM_INQ, sizeof(rest), &rest);
}

int stream_receive(struct stream *stream, struct sock *sk, struct msghdr *message, size_t length,
		   int flags)
{
	struct reading reading = {
		.stream = stream,
		.sk = sk,
		.to = &message->msg_iter,
		.flags = flags,
		.wanted = min_t(size_t, length, INT_MAX),
		.offset = max(sk_peek_offset(sk, flags), 0),
	};
	const size_t target = sock_rcvlowat(sk, flags & MSG_WAITALL, reading.wanted);
	long timeout = sock_rcvtimeo(sk, flags & MSG_DONTWAIT);
	struct circuit *circuit = &stream->circuit;
	int result;

	message->msg_namelen = 0;
	if (unlikely(flags & MSG_OOB))
		return stream_receive_urgent(stream, sk, message, length, flags);
	do {
		bool ended, done;

		mutex_lock(&circuit->mutex);
		/* Looked at first: only then does finding no bytes mean that none will come. */
		ended = stream_shutdown_mask(stream) & RCV_SHUTDOWN;
		result = min(reading_take(&reading), 0);
		done = result || reading.at_mark || reading.copied >= target ||
		       (!length && transfer_available(circuit));
		if (!done && ended && !reading.copied)
			result = stream_receive_end(stream, sk);
		mutex_unlock(&circuit->mutex);
		if (done || ended)
			break;
		if (!stream_spin(stream, &stream->receive_spin, &timeout, stream_has_input,
				 reading.offset))
			result = stream_wait(stream, sk, &timeout, stream_can_receive,
					     reading.offset);
		cond_resched();
	} while (!result);

	if (reading.copied) {
		result = reading.copied;
		sk_peek_offset_bwd(sk, flags & MSG_PEEK ? -result : result);
	}
	if (unlikely(message->msg_get_inq || tcp_sk(sk)->recvmsg_inq) && result >= 0)
		stream_report_rest(stream, sk, message);
	return result;
}
