// SPDX-License-Identifier: GPL-2.0-or-later
/* A stream's state as TCP would have it, and who is woken when it changes. */
#include <circuit/view.h>
#include <net/tcp.h>

#include "hook.h"
#include "listener.h"
#include "stream.h"
#include "transfer.h"

#define STREAM_POLL_IN (EPOLLIN | EPOLLRDNORM)
#define STREAM_POLL_OUT (EPOLLOUT | EPOLLWRNORM)

DEFINE_MUTEX(stream_list_mutex);
LIST_HEAD(stream_list);

/* sk_user_data belongs to others. */
static struct stream __rcu **stream_slot(struct socket *sock)
{
	return (struct stream __rcu **)&SOCK_INODE(sock)->i_private;
}

struct stream *stream_get(struct socket *sock)
{
	struct stream *stream;

	if (!rcu_access_pointer(*stream_slot(sock)))
		return NULL;
	rcu_read_lock();
	stream = rcu_dereference(*stream_slot(sock));
	if (stream && !circuit_try_get(&stream->circuit))
		stream = NULL;
	rcu_read_unlock();
	return stream;
}

static int stream_error(const struct stream *stream)
{
	return stream->circuit.error ?: (stream->bounced || stream->dropped) ? ECONNRESET : 0;
}

static bool stream_fully_finished(const struct stream *stream)
{
	const struct circuit *circuit = &stream->circuit;

	return (stream->shutdown & SEND_SHUTDOWN) && !READ_ONCE(circuit->tx.queue.bytes) &&
	       transfer_peer_finished(circuit);
}

int stream_state(const struct stream *stream)
{
	const struct circuit *circuit = &stream->circuit;
	const bool finished = stream->shutdown & SEND_SHUTDOWN;

	if (stream_error(stream) || stream_fully_finished(stream))
		return TCP_CLOSE;
	if (!circuit->connected)
		return TCP_SYN_SENT;
	if (transfer_peer_finished(circuit))
		return finished ? TCP_LAST_ACK : TCP_CLOSE_WAIT;
	if (finished)
		return READ_ONCE(circuit->tx.queue.bytes) ? TCP_FIN_WAIT1 : TCP_FIN_WAIT2;
	return TCP_ESTABLISHED;
}

u8 stream_shutdown_mask(const struct stream *stream)
{
	if (stream_error(stream))
		return SHUTDOWN_MASK;
	return stream->shutdown | (transfer_peer_finished(&stream->circuit) ? RCV_SHUTDOWN : 0);
}

static void stream_wake(struct sock *sk, __poll_t events)
{
	struct socket_wq *queue = &sk->sk_socket->wq;

	if (skwq_has_sleeper(queue))
		wake_up_interruptible_sync_poll(&queue->wait, events);
}

static bool stream_note(bool *told, bool now)
{
	const bool news = now && !*told;

	*told |= now;
	return news;
}

static void stream_update_state(struct stream *stream, struct sock *sk)
{
	const bool finished = transfer_peer_finished(&stream->circuit);
	const bool was_closed = stream->told_closed;
	const int error = stream_error(stream);
	const bool now_connected = stream_note(&stream->told_connected, stream->circuit.connected);
	const bool now_finished = stream_note(&stream->told_finished, finished);
	const bool now_closed =
		stream_note(&stream->told_closed, stream_state(stream) == TCP_CLOSE);

	/* The bytes ahead of an end of file were lost after all, which the reader must hear. */
	if (stream->told_finished && !finished && circuit_has_ended(&stream->circuit))
		stream->told_finished = stream->told_error = false;
	if (stream_note(&stream->told_error, error) && !(was_closed && finished)) {
		/* After the peer's end of file, only a writer can care. */
		WRITE_ONCE(sk->sk_err, finished && error != ETIMEDOUT ? EPIPE : error);
		sk_error_report(sk);
	}
	if (now_connected || now_finished || now_closed)
		sk->sk_state_change(sk);
	if (now_connected && stream->circuit.caller)
		sk_wake_async(sk, SOCK_WAKE_IO, POLL_OUT);
	if (now_finished)
		sk_wake_async(sk, SOCK_WAKE_WAITD, now_closed ? POLL_HUP : POLL_IN);
}

static void stream_update_urgent(struct stream *stream, struct sock *sk)
{
	const u32 next = READ_ONCE(stream->circuit.rx.total);
	u32 at;
	const u32 count = transfer_urgent(&stream->circuit, &at);

	if (count == stream->urgent_count)
		return;
	stream->urgent_count = count;
	if (!circuit_position_reached(at, next))
		return;
	if (stream->urgent && stream->urgent_at == next && at != next &&
	    !sock_flag(sk, SOCK_URGINLINE))
		stream->urgent_stale = true;
	stream->urgent = URGENT_UNREAD;
	stream->urgent_at = at;
	sk_send_sigurg(sk);
	stream_wake(sk, EPOLLPRI);
}

bool stream_has_urgent(const struct stream *stream)
{
	const struct circuit *circuit = &stream->circuit;

	if (stream->urgent != URGENT_UNREAD)
		return false;
	/* TCP notes the urgent byte of a write before it answers that write with a reset. */
	return stream->shutdown == SHUTDOWN_MASK ||
	       stream->urgent_at - (u32)READ_ONCE(circuit->rx.total) <
		       transfer_available_hint(circuit);
}

static void stream_update_data(struct stream *stream, struct sock *sk)
{
	struct circuit *circuit = &stream->circuit;
	const bool edges = stream->wants_edges || sock_flag(sk, SOCK_FASYNC);
	u32 arrived;

	if (!stream->wants_data && !edges)
		return;
	/* Asking again before each look keeps a bell from being lost, but may cost one. */
	if (edges || transfer_arrived(circuit) == stream->announced)
		transfer_await_data(circuit);
	arrived = transfer_arrived(circuit);
	if (arrived == stream->announced)
		return;
	stream->announced = arrived;
	stream->wants_data = false;
	/* Below the low-water mark, a wake-up without events makes a poller look for itself. */
	if (transfer_available_hint(circuit) < READ_ONCE(sk->sk_rcvlowat)) {
		stream_wake(sk, 0);
		return;
	}
	stream_wake(sk, STREAM_POLL_IN | EPOLLPRI);
	sk_wake_async(sk, SOCK_WAKE_WAITD, POLL_IN);
}

void stream_update(struct stream *stream)
{
	struct circuit *circuit = &stream->circuit;
	struct sock *sk = stream->sk;

	if (!sk)
		return;
	if (stream->shutdown == SHUTDOWN_MASK && !circuit_has_ended(circuit)) {
		transfer_await_data(circuit);
		if (transfer_arrived(circuit) != stream->arrived_at_shutdown &&
		    !READ_ONCE(circuit->fault))
			circuit_fail(circuit, ECONNRESET);
	}
	if (unlikely(circuit->view) && stream_shutdown_mask(stream) & RCV_SHUTDOWN)
		WRITE_ONCE(circuit->view_status->shut, 1);
	stream_update_urgent(stream, sk);
	stream_update_data(stream, sk);
	stream_update_state(stream, sk);
	if (stream->lingering) {
		stream_wake(sk, 0);
	} else if (stream->wants_room && transfer_await_room(circuit)) {
		stream->wants_room = false;
		stream_wake(sk, STREAM_POLL_OUT | EPOLLWRBAND);
		sk_wake_async(sk, SOCK_WAKE_SPACE, POLL_OUT);
	}
}

void stream_await_data(struct stream *stream)
{
	/* Whoever wants edges is owed one for bytes that have come but not been announced. */
	if (!stream->wants_data && !stream->wants_edges && !sock_flag(stream->sk, SOCK_FASYNC))
		stream->announced = transfer_arrived(&stream->circuit);
	stream->wants_data = true;
	stream_timer_listen(stream);
	transfer_await_data(&stream->circuit);
}

bool stream_await_room(struct stream *stream)
{
	if (transfer_await_room(&stream->circuit))
		return true;
	stream->wants_room = true;
	sk_set_bit(SOCKWQ_ASYNC_NOSPACE, stream->sk);
	return false;
}

int stream_wait(struct stream *stream, struct sock *sk, long *timeout,
		bool (*ready)(struct stream *stream, u32 argument), u32 argument)
{
	DEFINE_WAIT_FUNC(wait, woken_wake_function);
	const bool blocking = *timeout;
	int error = 0;

	if (blocking)
		add_wait_queue(sk_sleep(sk), &wait);
	for (;;) {
		bool done;

		spin_lock_bh(&stream->circuit.lock);
		done = stream->dropped || ready(stream, argument);
		spin_unlock_bh(&stream->circuit.lock);
		if (done)
			break;
		if (!*timeout || signal_pending(current)) {
			error = *timeout ? sock_intr_errno(*timeout) : -EAGAIN;
			break;
		}
		*timeout = wait_woken(&wait, TASK_INTERRUPTIBLE, *timeout);
	}
	if (blocking)
		remove_wait_queue(sk_sleep(sk), &wait);
	return error;
}

static bool stream_readable(const struct stream *stream, const struct sock *sk)
{
	u32 target = sock_rcvlowat(sk, 0, INT_MAX) + stream->urgent_stale;

	if (stream->urgent && !sock_flag(sk, SOCK_URGINLINE) &&
	    stream->urgent_at == (u32)READ_ONCE(stream->circuit.rx.total) + stream->urgent_stale)
		target++;
	return transfer_available_hint(&stream->circuit) >= target;
}

static __poll_t stream_poll_data(struct stream *stream, struct sock *sk, __poll_t wanted)
{
	struct circuit *circuit = &stream->circuit;
	const u32 low_water = READ_ONCE(sk->sk_rcvlowat);
	__poll_t events = 0;

	if (wanted & STREAM_POLL_IN && wanted & EPOLLET && !stream->wants_edges) {
		stream_await_data(stream);
		stream->wants_edges = true;
	}
	/* A reader that has bytes to read is not rung, which saves the writer an event each time.
	 */
	if ((wanted & STREAM_POLL_IN && !stream_readable(stream, sk)) ||
	    (wanted & EPOLLPRI && stream->urgent == URGENT_UNREAD))
		stream_await_data(stream);
	if (stream_readable(stream, sk)) {
		events |= STREAM_POLL_IN;
	} else if (low_water > 1 &&
		   transfer_available_hint(circuit) > READ_ONCE(circuit->rx.queue.bytes)) {
		circuit->receive_wanted = low_water + 1;
		circuit_schedule(circuit);
	}
	return events | (stream_has_urgent(stream) ? EPOLLPRI : 0);
}

__poll_t stream_poll(struct stream *stream, struct file *file, struct socket *sock,
		     poll_table *wait)
{
	const __poll_t wanted = poll_requested_events(wait);
	struct sock *sk = sock->sk;
	__poll_t events = 0;
	u8 shutdown;

	sock_poll_wait(file, sock, wait);
	spin_lock_bh(&stream->circuit.lock);
	shutdown = stream_shutdown_mask(stream);
	if (unlikely(stream->circuit.view) && shutdown & RCV_SHUTDOWN)
		WRITE_ONCE(stream->circuit.view_status->shut, 1);
	if (shutdown == SHUTDOWN_MASK)
		events |= EPOLLHUP;
	if (shutdown & RCV_SHUTDOWN)
		events |= STREAM_POLL_IN | EPOLLRDHUP;
	if (shutdown & SEND_SHUTDOWN)
		events |= STREAM_POLL_OUT;
	if (stream->sk) {
		stream_update_urgent(stream, sk);
		events |= stream_poll_data(stream, sk, wanted);
		if (stream->circuit.connected && !(shutdown & SEND_SHUTDOWN) &&
		    wanted & STREAM_POLL_OUT && stream_await_room(stream))
			events |= STREAM_POLL_OUT;
	}
	spin_unlock_bh(&stream->circuit.lock);
	if (READ_ONCE(sk->sk_err) || !skb_queue_empty_lockless(&sk->sk_error_queue))
		events |= EPOLLERR;
	return events;
}

static void stream_changed(struct circuit *circuit)
{
	stream_timer_listen(stream_of(circuit));
	stream_update(stream_of(circuit));
}

struct circuit *stream_new_circuit(void)
{
	static const struct circuit_ops ops = {
		.changed = stream_changed,
		.serve = stream_timer_serve,
		.ended = listener_forget,
	};
	struct stream *stream = kzalloc(sizeof(*stream), GFP_KERNEL);

	if (!stream)
		return NULL;
	circuit_init(&stream->circuit, &ops, IPPROTO_TCP);
	return &stream->circuit;
}

void stream_attach(struct stream *stream, struct socket *sock)
{
	spin_lock_bh(&stream->circuit.lock);
	stream->sk = sock->sk;
	stream_update(stream);
	spin_unlock_bh(&stream->circuit.lock);
	mutex_lock(&stream_list_mutex);
	list_add_tail(&stream->node, &stream_list);
	mutex_unlock(&stream_list_mutex);
	rcu_assign_pointer(*stream_slot(sock), stream);
	hook_watch_keepalive(sock->sk, true);
	stream_options_changed(sock);
}

struct stream *stream_detach(struct socket *sock, bool reset)
{
	struct stream *stream = rcu_replace_pointer(*stream_slot(sock), NULL, true);
	struct circuit *circuit;

	if (!stream)
		return NULL;
	circuit = &stream->circuit;
	hook_watch_keepalive(sock->sk, false);
	mutex_lock(&stream_list_mutex);
	list_del(&stream->node);
	mutex_unlock(&stream_list_mutex);
	spin_lock_bh(&circuit->lock);
	stream->sk = NULL;
	stream->dropped = true;
	reset |= transfer_available_hint(circuit) > 0;
	spin_unlock_bh(&circuit->lock);
	circuit_close(circuit, reset ? ECONNRESET : 0);
	circuit_serve(circuit);
	return stream;
}

static bool stream_delivered(struct stream *stream, u32 unused)
{
	stream->lingering = true;
	return circuit_has_ended(&stream->circuit) || transfer_await_delivery(&stream->circuit);
}

static void stream_linger(struct stream *stream, struct sock *sk, long patience)
{
	/* Unread bytes make the close a reset, which waits for nothing. */
	if (!stream_unread(stream, sk))
		stream_wait(stream, sk, &patience, stream_delivered, 0);
}

void stream_release(struct socket *sock)
{
	const bool lingers = sock_flag(sock->sk, SOCK_LINGER);
	const long patience = READ_ONCE(sock->sk->sk_lingertime);
	struct stream *stream = rcu_dereference_protected(*stream_slot(sock), true);

	if (!stream)
		return;
	if (lingers && patience > 0 && !(current->flags & PF_EXITING))
		stream_linger(stream, sock->sk, patience);
	stream_put(stream_detach(sock, lingers && !patience));
}
