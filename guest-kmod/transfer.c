// SPDX-License-Identifier: GPL-2.0-or-later
#include <circuit/view.h>
#include <linux/in.h>

#include "link.h"
#include "sizing.h"
#include "stats.h"
#include "transfer.h"

#define TRANSFER_LEAST_BUFFER (6U << 10)

static bool transfer_attached(const struct circuit *circuit)
{
	return circuit->state == CIRCUIT_OPEN;
}

static void transfer_ring_bell(struct circuit *circuit)
{
	link_ring(circuit->link, circuit->peer_bell);
}

struct circuit_buffer transfer_buffer(const struct circuit *circuit,
				      const struct circuit_half *half, const struct area *area)
{
	const enum circuit_side writer = half == &circuit->tx ? circuit->side : !circuit->side;
	const u32 offset = CIRCUIT_BASE_RING_OFFSET(writer);

	if (area)
		return area_buffer(area, 0, area->count * CIRCUIT_PAGE_SIZE);
	return (struct circuit_buffer){
		.flat = circuit->base->addresses[offset / CIRCUIT_PAGE_SIZE] +
			offset % CIRCUIT_PAGE_SIZE,
		.size = CIRCUIT_BASE_RING_SIZE(writer),
	};
}

void transfer_attach(struct circuit *circuit, struct area *base)
{
	struct circuit_control *control = transfer_control(base);

	link_pace_earn(circuit->link, LINK_PAGES, LINK_PAGES_PER_CIRCUIT);
	circuit->base = base;
	circuit->tx.ring.shared = &control->from[circuit->side];
	circuit->tx.ring.buffer = transfer_buffer(circuit, &circuit->tx, NULL);
	circuit->rx.ring.shared = &control->from[!circuit->side];
	circuit->rx.ring.buffer = transfer_buffer(circuit, &circuit->rx, NULL);
	spin_lock_bh(&circuit->lock);
	queue_set_peer(&circuit->tx.queue, circuit->link->domain);
	queue_set_peer(&circuit->rx.queue, circuit->link->domain);
	spin_unlock_bh(&circuit->lock);
	circuit_set_state(circuit, CIRCUIT_OPEN);
	transfer_await_data(circuit);
}

bool transfer_peer_advanced(const struct circuit_ring *in, const struct circuit_ring *out,
			    u32 *progress)
{
	const s32 largest = CIRCUIT_RING_MAX_PAGES * CIRCUIT_PAGE_SIZE;
	const u32 written = circuit_load(&in->shared->written);
	const u32 consumed = circuit_load(&out->shared->consumed);

	/* Within these bounds, only bytes that we take or give make room for more progress. */
	if (written - READ_ONCE(in->position) > max(in->buffer.size, in->next.size) ||
	    READ_ONCE(out->position) - consumed > out->buffer.size ||
	    *progress - (written + consumed) <= 2 * largest)
		return false;
	*progress = written + consumed;
	return true;
}

/* Returns how far a view's process had moved this end of @half. */
static u32 transfer_adopt(struct circuit *circuit, struct circuit_half *half)
{
	const bool sending = half == &circuit->tx;
	u32 moved;

	if (likely(!circuit->view))
		return 0;
	moved = (sending ? transfer_sending(circuit) : transfer_receiving(circuit)).position -
		half->ring.position;
	WRITE_ONCE(half->ring.position, half->ring.position + moved);
	WRITE_ONCE(half->total, half->total + moved);
	if (sending)
		stat_add(bytes_sent, moved);
	else
		stat_add(bytes_received, moved);
	return moved;
}

void transfer_catch_up(struct circuit *circuit)
{
	transfer_adopt(circuit, &circuit->tx);
	transfer_adopt(circuit, &circuit->rx);
}

/* With a view, our own position may just have been stale, or the process may be the culprit. */
static void transfer_impossible(struct circuit *circuit, struct circuit_half *half,
				const char *what)
{
	if (!circuit->was_viewed)
		circuit_violated(circuit, what);
	else if (!transfer_adopt(circuit, half))
		circuit_fail(circuit, ECONNRESET);
}

/* ---- Sending ---- */

/* A ring with an impossible position counts as full until the reset. */
static u32 transfer_ring_room(struct circuit *circuit)
{
	s32 unread;

	if (!transfer_attached(circuit))
		return 0;
	transfer_adopt(circuit, &circuit->tx);
	unread = circuit_ring_unread(&circuit->tx.ring);
	if (unread < 0) {
		transfer_impossible(circuit, &circuit->tx, "an impossible read position");
		return 0;
	}
	/* A reader that moves backwards could otherwise make this negative. */
	return circuit->tx.ring.buffer.size -
	       min(circuit->tx.ring.buffer.size, unread + circuit->staged);
}

static u32 transfer_ring_size(const struct circuit *circuit)
{
	return transfer_attached(circuit) ? circuit->tx.ring.buffer.size : 0;
}

u32 transfer_capacity(const struct circuit *circuit)
{
	const u32 ring = transfer_ring_size(circuit);
	const u32 wanted = READ_ONCE(circuit->send_limit) ?: max(ring, TRANSFER_DEFAULT_BUFFER);

	if (unlikely(circuit->view))
		return ring;
	/* A little is always queued: the bytes that make a ring grow. */
	return min(wanted, max(ring + queue_allowance(&circuit->tx.queue), TRANSFER_LEAST_BUFFER));
}

u32 transfer_undelivered(const struct circuit *circuit)
{
	const u32 queued = READ_ONCE(circuit->tx.queue.bytes);
	const struct circuit_ring ring = transfer_sending(circuit);
	const u32 unread = transfer_attached(circuit) ? max(circuit_ring_unread(&ring), 0) : 0;

	return queued + unread - min(unread, TRANSFER_PEER_BUFFER);
}

u32 transfer_room(struct circuit *circuit)
{
	const u32 held =
		transfer_ring_size(circuit) - transfer_ring_room(circuit) + circuit->tx.queue.bytes;
	const u32 capacity = transfer_capacity(circuit);

	return capacity - min(capacity, held);
}

bool transfer_takes_whole(struct circuit *circuit, u32 length)
{
	const struct queue *queue = &circuit->tx.queue;

	return transfer_room(circuit) >= length ||
	       (!circuit->view && !queue->bytes && queue_affords(queue, length, QUEUE_RESERVE));
}

static bool transfer_flush(struct circuit *circuit)
{
	struct circuit_half *tx = &circuit->tx;
	u32 room = tx->queue.bytes ? transfer_ring_room(circuit) : 0;
	const bool progress = room;

	while (room && tx->queue.bytes) {
		u32 length = room;
		const u8 *bytes = queue_front(&tx->queue, &length);

		circuit_buffer_put(&tx->ring.buffer, tx->ring.position + circuit->staged, bytes,
				   length);
		circuit->staged += length;
		queue_drop(&tx->queue, length);
		room -= length;
	}
	return progress;
}

static u32 transfer_copy_in(struct circuit *circuit, struct iov_iter *from, u32 length)
{
	const struct circuit_ring *ring = &circuit->tx.ring;
	u32 done = 0;

	while (done < length) {
		u32 run = length - done;
		u8 *to = circuit_buffer_at(&ring->buffer, ring->position + circuit->staged + done,
					   &run);
		/* The run lies within one page of ours, which is all that a checked copy would
		 * test. */
		const size_t copied = _copy_from_iter(to, run, from);

		done += copied;
		if (copied < run)
			break;
	}
	circuit->staged += done;
	return done;
}

ssize_t transfer_stage(struct circuit *circuit, struct iov_iter *from, u32 length, gfp_t gfp)
{
	ssize_t done = 0, queued = 0;
	u32 direct = 0;

	transfer_flush(circuit);
	if (!circuit->tx.queue.bytes) {
		direct = min(length, transfer_ring_room(circuit));
		done = transfer_copy_in(circuit, from, direct);
	}
	if (done < direct)
		queued = -EFAULT;
	else if (done < length)
		queued = queue_append(&circuit->tx.queue, from, length - done, gfp);
	if (queued > 0)
		done += queued;
	WRITE_ONCE(circuit->tx.total, circuit->tx.total + done);
	stat_add(bytes_sent, done);
	return done ?: queued;
}

static void transfer_hand_over(struct circuit *circuit)
{
	struct circuit_ring *ring = &circuit->tx.ring;
	bool bell = circuit->urgent_unmarked;

	if (circuit->urgent_unmarked)
		circuit_ring_mark_urgent(ring, circuit->urgent_sent, circuit->urgent_sent_at);
	circuit->urgent_unmarked = false;
	if (circuit->staged || circuit->quiet)
		bell |= circuit_ring_publish(ring, circuit->staged);
	circuit->staged = 0;
	circuit->quiet = false;
	if (bell)
		transfer_ring_bell(circuit);
}

void transfer_publish(struct circuit *circuit, bool urgent)
{
	if (urgent) {
		circuit->urgent_sent++;
		circuit->urgent_sent_at = circuit->tx.total - 1;
		circuit->urgent_unmarked = true;
	}
	if (!transfer_attached(circuit))
		return;
	transfer_hand_over(circuit);
	/* The service sees queued bytes on their way, and grows the ring. */
	if (circuit->tx.queue.bytes || sizing_growth_due(circuit))
		circuit_schedule(circuit);
}

void transfer_publish_quietly(struct circuit *circuit)
{
	struct circuit_ring *ring = &circuit->tx.ring;

	if (!transfer_attached(circuit) || circuit->tx.queue.bytes || circuit->view) {
		transfer_publish(circuit, false);
		return;
	}
	ring->position += circuit->staged;
	circuit->staged = 0;
	/* Pairs with the load in circuit_ring_readable(). */
	circuit_store(&ring->shared->written, ring->position);
	/* If nothing follows after all, the service wakes the reader. */
	if (!circuit->quiet)
		timer_reduce(&circuit->timer, jiffies + 2);
	circuit->quiet = true;
}

bool transfer_await_delivery(struct circuit *circuit)
{
	struct circuit_ring ring = transfer_sending(circuit);

	return !transfer_undelivered(circuit) ||
	       (transfer_attached(circuit) && !READ_ONCE(circuit->tx.queue.bytes) &&
		circuit_ring_await_room(&ring, TRANSFER_PEER_BUFFER));
}

/* The most that may be unread when a writer is woken. More would cost more events than it gains. */
static u32 transfer_low_water(const struct circuit *circuit)
{
	return transfer_capacity(circuit) / 2;
}

bool transfer_has_room(const struct circuit *circuit)
{
	const struct circuit_ring ring = transfer_sending(circuit);
	const u32 queued = READ_ONCE(circuit->tx.queue.bytes);
	const u32 most = transfer_low_water(circuit);
	s32 unread;

	if (!transfer_attached(circuit))
		return queued <= most;
	unread = circuit_ring_unread(&ring);
	/* Either a race with a writer, or a violation that the next write finds. */
	return unread < 0 || unread + queued <= most;
}

bool transfer_await_room(struct circuit *circuit)
{
	struct circuit_ring ring = transfer_sending(circuit);

	return transfer_has_room(circuit) ||
	       (transfer_attached(circuit) && !READ_ONCE(circuit->tx.queue.bytes) &&
		circuit_ring_await_room(&ring, transfer_low_water(circuit)));
}

/* ---- Receiving ---- */

static u32 transfer_ring_readable(struct circuit *circuit)
{
	s32 readable;

	if (!transfer_attached(circuit))
		return 0;
	transfer_adopt(circuit, &circuit->rx);
	readable = circuit_ring_readable(&circuit->rx.ring);
	if (readable >= 0)
		return readable;
	transfer_impossible(circuit, &circuit->rx, "an impossible write position");
	return 0;
}

u32 transfer_available(struct circuit *circuit)
{
	return circuit->rx.queue.bytes + transfer_ring_readable(circuit);
}

u32 transfer_available_hint(const struct circuit *circuit)
{
	const struct circuit_ring ring = transfer_receiving(circuit);
	const u32 in_ring = transfer_attached(circuit) ? circuit_ring_readable_hint(&ring) : 0;

	/* Pairs with the release in circuit_ring_consume(): gathered bytes are seen in one place.
	 */
	smp_rmb();
	return min_t(u32, in_ring, S32_MAX / 2) + READ_ONCE(circuit->rx.queue.bytes);
}

u32 transfer_arrived(const struct circuit *circuit)
{
	const struct circuit_ring *ring = &circuit->rx.ring;

	return transfer_attached(circuit) ? circuit_load(&ring->shared->written) : ring->position;
}

bool transfer_peer_finished(const struct circuit *circuit)
{
	return transfer_attached(circuit) ? circuit_ring_finished(&circuit->rx.ring)
					  : circuit->rx.finished;
}

u32 transfer_urgent(const struct circuit *circuit, u32 *at)
{
	if (transfer_attached(circuit))
		return circuit_ring_urgent(&circuit->rx.ring, at);
	*at = circuit->urgent_received_at;
	return circuit->urgent_received;
}

u32 transfer_peek(struct circuit *circuit, u32 offset, struct iov_iter *to, u32 length)
{
	const struct circuit_half *rx = &circuit->rx;
	u32 done = 0;

	if (offset < rx->queue.bytes) {
		const u32 wanted = min(length, rx->queue.bytes - offset);

		done = queue_peek(&rx->queue, offset, to, wanted);
		if (done < wanted)
			return done;
	}
	while (done < length) {
		const u32 at = rx->ring.position + offset + done - rx->queue.bytes;
		u32 run = length - done;
		const u8 *from = circuit_buffer_at(&rx->ring.buffer, at, &run);
		const size_t copied = _copy_to_iter(from, run, to);

		done += copied;
		if (copied < run)
			break;
	}
	return done;
}

static void transfer_free_ring(struct circuit *circuit, u32 length)
{
	if (length && circuit_ring_consume(&circuit->rx.ring, length))
		transfer_ring_bell(circuit);
}

void transfer_consume(struct circuit *circuit, u32 length)
{
	const u32 queued = min(length, circuit->rx.queue.bytes);

	if (queued)
		queue_drop(&circuit->rx.queue, queued);
	if (queued && !circuit->rx.queue.bytes)
		circuit->rx.recalled = false;
	if (queued && circuit->view)
		WRITE_ONCE(circuit->view_status->queued, circuit->rx.queue.bytes != 0);
	transfer_free_ring(circuit, length - queued);
	WRITE_ONCE(circuit->rx.total, circuit->rx.total + length);
	stat_add(bytes_received, length);
	if (READ_ONCE(circuit->peer_closed) && transfer_attached(circuit))
		circuit_schedule(circuit);
}

/* Appends the @length bytes at @at in @ring. Returns how many it took. */
static u32 transfer_copy_out(const struct circuit_ring *ring, u32 at, u32 length, struct queue *to,
			     gfp_t gfp)
{
	u32 done = 0;

	while (done < length) {
		u32 run = length - done;
		struct kvec vector = {circuit_buffer_at(&ring->buffer, at + done, &run)};
		struct iov_iter from;
		ssize_t taken;

		vector.iov_len = run;
		iov_iter_kvec(&from, ITER_SOURCE, &vector, 1, run);
		taken = queue_append(to, &from, run, gfp);
		if (taken <= 0)
			break;
		done += taken;
	}
	return done;
}

static bool transfer_gather_for(struct circuit *circuit, enum queue_need need, gfp_t gfp)
{
	struct circuit_half *rx = &circuit->rx;
	const u32 length = transfer_ring_readable(circuit);
	u32 done = 0;

	if (!circuit->view && queue_affords(&rx->queue, length, need))
		done = transfer_copy_out(&rx->ring, rx->ring.position, length, &rx->queue, gfp);
	transfer_free_ring(circuit, done);
	return done == length;
}

bool transfer_gather(struct circuit *circuit, gfp_t gfp)
{
	return transfer_gather_for(circuit, QUEUE_ORDINARY, gfp);
}

void transfer_await_data(struct circuit *circuit)
{
	struct circuit_ring ring = transfer_receiving(circuit);

	if (transfer_attached(circuit))
		circuit_ring_await_data(&ring, 1);
}

void transfer_forgo_bell(struct circuit *circuit)
{
	if (transfer_attached(circuit))
		circuit_store(&circuit->rx.ring.shared->reader_wake.armed, 0U);
}

/* ---- For the service ---- */

bool transfer_serve(struct circuit *circuit)
{
	struct circuit_half *tx = &circuit->tx;
	bool progress;
	u32 wanted;

	spin_lock_bh(&circuit->lock);
	progress = transfer_flush(circuit);
	transfer_hand_over(circuit);
	if (tx->queue.bytes) {
		if (circuit_ring_await_room(&tx->ring, tx->ring.buffer.size / 2) &&
		    !READ_ONCE(circuit->fault))
			circuit_schedule(circuit);
	} else if (circuit->finish_wanted && !tx->finished) {
		tx->finished = true;
		circuit_ring_flag(&tx->ring, CIRCUIT_STREAM_FINISHED);
		transfer_ring_bell(circuit);
	}
	wanted = circuit->receive_wanted;
	circuit->receive_wanted = 0;
	spin_unlock_bh(&circuit->lock);

	if (wanted && transfer_available(circuit) < wanted)
		transfer_gather(circuit, GFP_KERNEL);
	return progress;
}

bool transfer_vacate(struct circuit *circuit)
{
	struct circuit_half *rx = &circuit->rx;
	const u32 length = transfer_ring_readable(circuit);
	u32 done;

	/* Or a writer that refills the ring each time would have us queue without end. */
	if (rx->queue.bytes >= TRANSFER_PEER_BUFFER ||
	    !queue_affords(&rx->queue, length, QUEUE_SPARE))
		return !length;
	done = transfer_copy_out(&rx->ring, rx->ring.position, length, &rx->queue,
				 GFP_KERNEL | __GFP_NORETRY);
	if (done < length) {
		transfer_free_ring(circuit, done);
		return false;
	}
	circuit_ring_consume(&rx->ring, done);
	return true;
}

void transfer_take_back(struct circuit *circuit)
{
	struct circuit_half *tx = &circuit->tx;
	const s32 unread = circuit_ring_unread(&tx->ring);
	struct queue part;

	if (unread <= 0 || tx->finished || !queue_affords(&tx->queue, unread, QUEUE_SPARE))
		return;
	/* A reader that moves backwards could have us queue what nobody wrote, again and again. */
	if (unread + tx->queue.bytes > tx->total || tx->queue.bytes > TRANSFER_DEFAULT_BUFFER)
		return;
	queue_init_part(&part, &tx->queue);
	if (transfer_copy_out(&tx->ring, tx->ring.position - unread, unread, &part,
			      GFP_KERNEL | __GFP_NORETRY) < unread) {
		queue_drop(&part, part.bytes);
		return;
	}
	spin_lock_bh(&circuit->lock);
	queue_prepend(&tx->queue, &part);
	circuit_ring_take_back(&tx->ring, unread);
	spin_unlock_bh(&circuit->lock);
}

bool transfer_begin_view(struct circuit *circuit, struct view *view,
			 struct circuit_view_status *status)
{
	const bool stream = circuit->protocol == IPPROTO_TCP;
	bool possible;

	spin_lock_bh(&circuit->lock);
	/* What a datagram circuit has queued is half a frame. */
	possible =
		!circuit->quiet && !circuit->tx.queue.bytes && (stream || !circuit->rx.queue.bytes);
	if (possible) {
		*status =
			(struct circuit_view_status){.queued = !stream || circuit->rx.queue.bytes};
		circuit->view_status = status;
		circuit->was_viewed = true;
		WRITE_ONCE(circuit->view, view);
		circuit->ops->changed(circuit);
	}
	spin_unlock_bh(&circuit->lock);
	return possible;
}

void transfer_end_view(struct circuit *circuit)
{
	spin_lock_bh(&circuit->lock);
	transfer_catch_up(circuit);
	WRITE_ONCE(circuit->view, NULL);
	spin_unlock_bh(&circuit->lock);
}

bool transfer_can_let_go(struct circuit *circuit)
{
	const struct circuit_ring ring = transfer_receiving(circuit);
	const u32 in_ring = circuit_ring_readable_hint(&ring);

	return !in_ring || circuit->protocol != IPPROTO_TCP ||
	       queue_affords(&circuit->rx.queue, in_ring, QUEUE_ORDINARY);
}

int transfer_let_go(struct circuit *circuit, int error)
{
	const bool stream = circuit->protocol == IPPROTO_TCP;
	/* The flag first: it is only as good as the bytes that we find after it. */
	bool finished = circuit_ring_finished(&circuit->rx.ring);

	if (stream && !READ_ONCE(circuit->orphan) &&
	    !transfer_gather_for(circuit, QUEUE_RESERVE, GFP_KERNEL))
		finished = false;
	spin_lock_bh(&circuit->lock);
	if (!stream)
		transfer_gather(circuit, GFP_ATOMIC);
	finished &= !READ_ONCE(circuit->violated);
	if (!error && circuit->peer_closed &&
	    (!finished || circuit->tx.queue.bytes || circuit_ring_unread(&circuit->tx.ring)))
		error = ECONNRESET;
	if (error)
		circuit_ring_flag(&circuit->tx.ring, CIRCUIT_STREAM_RESET);
	circuit->rx.finished = finished;
	circuit->urgent_received = transfer_urgent(circuit, &circuit->urgent_received_at);
	spin_unlock_bh(&circuit->lock);
	return error;
}
