// SPDX-License-Identifier: GPL-2.0-or-later
#include <linux/log2.h>

#include "link.h"
#include "main.h"
#include "resize.h"
#include "stats.h"
#include "transfer.h"

#define RESIZE_LEAST (16U << 10)
#define RESIZE_FACTOR 4
#define RESIZE_RETRY_DELAY HZ
/* At 16 s, all the circuits of a link together stay below the peer's rate of messages. */
#define RESIZE_RETRY_DOUBLINGS 4
/* A ring shrinks once less than a page has passed through it in one interval. */
#define RESIZE_IDLE_INTERVAL (2 * HZ)
#define RESIZE_SLOWEST_INTERVAL (64 * HZ)

static u32 resize_largest(void)
{
	const u32 most_kib = CIRCUIT_RING_MAX_PAGES * (CIRCUIT_PAGE_SIZE >> 10);
	const u32 kib = min(READ_ONCE(param_ring_kib), most_kib);

	return kib < RESIZE_LEAST >> 10 ? 0 : rounddown_pow_of_two(kib) << 10;
}

unsigned int resize_largest_pages(void)
{
	return resize_largest() / CIRCUIT_PAGE_SIZE;
}

static unsigned int resize_pages(const struct circuit_half *half)
{
	return half->area ? half->area->count : 1;
}

/*
 * A ring grows to hold what is queued. Past that, it grows only while it is more than half full and
 * the reader keeps up, so that a stalled connection does not collect grants.
 */
static u32 resize_wanted_size(const struct circuit *circuit)
{
	const struct circuit_half *tx = &circuit->tx;
	const u32 size = tx->ring.buffer.size;
	const u32 queued = READ_ONCE(tx->queue.bytes);
	const u32 unread = max(circuit_ring_unread(&tx->ring), 0);
	u32 wanted = size;

	if (queued)
		wanted = roundup_pow_of_two(max(unread + queued, RESIZE_LEAST));
	if (tx->area && unread > size / 2 && tx->ring.position - tx->moved_at >= 2 * size + unread)
		wanted = max(wanted, size * RESIZE_FACTOR);
	return min(wanted, resize_largest());
}

bool resize_growth_due(const struct circuit *circuit)
{
	return circuit->tx.ring.buffer.size < resize_largest() && !circuit->view &&
	       READ_ONCE(circuit->tx.step) == RESIZE_IDLE &&
	       time_after_eq(jiffies, READ_ONCE(circuit->grow_after)) &&
	       resize_wanted_size(circuit) > circuit->tx.ring.buffer.size;
}

bool resize_growth_expected(const struct circuit *circuit)
{
	return circuit->tx.step != RESIZE_IDLE || time_before(jiffies, circuit->grow_after) ||
	       resize_growth_due(circuit);
}

static struct circuit_msg_ring resize_message(const struct circuit *circuit,
					      const struct circuit_half *half, u16 type)
{
	return (struct circuit_msg_ring){
		.header = {.type = type, .length = sizeof(struct circuit_msg_ring)},
		.id = circuit->id,
		.writer = half == &circuit->tx ? circuit->side : !circuit->side,
	};
}

static void resize_send(struct circuit *circuit, struct circuit_half *half, u16 type, bool declined,
			enum resize_step next)
{
	struct circuit_msg_ring message = resize_message(circuit, half, type);

	message.declined = declined;
	WRITE_ONCE(half->step, next);
	link_send(circuit->link, &message.header);
}

static void resize_release_spare(struct circuit_half *half)
{
	area_release(half->spare);
	half->spare = NULL;
}

static void resize_note_move(struct circuit *circuit, struct circuit_half *half)
{
	swap(half->area, half->spare);
	half->moved_at = half->ring.position;
	if (half == &circuit->tx)
		circuit->unanswered_wants = 0;
	/* Not idle before a whole interval has passed. */
	half->checked_at = half->ring.position - CIRCUIT_PAGE_SIZE;
	if (half->area)
		stat_add(rings_grown, 1);
	else
		stat_add(rings_shrunk, 1);
}

/* As the writer. Returns false if the unread bytes do not fit. */
static bool resize_move(struct circuit *circuit)
{
	struct circuit_half *tx = &circuit->tx;
	const struct circuit_buffer to = transfer_buffer(circuit, tx, tx->spare);
	bool moved;

	spin_lock_bh(&circuit->lock);
	moved = circuit_ring_move(&tx->ring, &to);
	if (moved)
		resize_note_move(circuit, tx);
	spin_unlock_bh(&circuit->lock);
	return moved;
}

/* As the reader. */
static void resize_expect(struct circuit *circuit)
{
	const struct circuit_buffer next =
		transfer_buffer(circuit, &circuit->rx, circuit->rx.spare);

	spin_lock_bh(&circuit->lock);
	circuit_ring_expect(&circuit->rx.ring, &next);
	spin_unlock_bh(&circuit->lock);
}

/* As the reader. Returns false if the writer did not do what it says. */
static bool resize_follow(struct circuit *circuit, bool says_moved)
{
	struct circuit_half *rx = &circuit->rx;
	bool moved;

	spin_lock_bh(&circuit->lock);
	transfer_available(circuit);
	moved = !rx->ring.next.size;
	rx->ring.next.size = 0;
	if (moved)
		resize_note_move(circuit, rx);
	spin_unlock_bh(&circuit->lock);
	return moved == says_moved;
}

/* ---- The owner ---- */

static void resize_offer(struct circuit *circuit, struct circuit_half *half, unsigned int pages)
{
	const size_t length = ALIGN(sizeof(struct circuit_msg_ring) + pages * sizeof(u32), 8);
	struct circuit_msg_ring *offer = kzalloc(length, GFP_KERNEL);

	if (offer && pages)
		half->spare = area_grant(circuit->link->domain, pages, AREA_GROWTH);
	if (!offer || (pages && !half->spare)) {
		stat_add(rings_refused, 1);
		goto free;
	}
	*offer = resize_message(circuit, half, CIRCUIT_MSG_RING_OFFER);
	offer->header.length = length;
	offer->pages = pages;
	if (pages)
		memcpy((u8 *)offer + sizeof(*offer), half->spare->tokens, pages * sizeof(u32));
	if (half == &circuit->rx)
		resize_expect(circuit);
	WRITE_ONCE(half->step, RESIZE_OFFERED);
	link_send(circuit->link, &offer->header);
free:
	kfree(offer);
}

static void resize_on_want(struct circuit *circuit, struct circuit_half *half, u16 untrusted_pages)
{
	const u32 pages = min_t(u32, untrusted_pages, resize_largest_pages());

	if (half->step == RESIZE_IDLE && pages > resize_pages(half) && !circuit->view)
		resize_offer(circuit, half, pages);
}

static bool resize_on_mapped(struct circuit *circuit, struct circuit_half *half, bool declined)
{
	bool moved = !declined;

	if (half == &circuit->rx && !resize_follow(circuit, moved))
		return false;
	if (declined) {
		resize_release_spare(half);
		WRITE_ONCE(half->step, RESIZE_IDLE);
		return true;
	}
	if (half == &circuit->tx) {
		moved = resize_move(circuit);
		WRITE_ONCE(circuit->grow_after, jiffies);
	}
	resize_send(circuit, half, CIRCUIT_MSG_RING_COMMIT, !moved, RESIZE_COMMITTED);
	return true;
}

/* Returns true if the ring is in use, so that it is worth looking again soon. */
static bool resize_shrink_if_idle(struct circuit *circuit, struct circuit_half *half)
{
	u32 held, moved;

	if (!half->area)
		return false;
	spin_lock_bh(&circuit->lock);
	moved = half->ring.position - half->checked_at;
	half->checked_at = half->ring.position;
	if (half == &circuit->tx)
		held = circuit_ring_unread(&half->ring) | half->queue.bytes;
	else
		held = circuit_ring_readable_hint(&half->ring);
	spin_unlock_bh(&circuit->lock);
	if (moved >= CIRCUIT_PAGE_SIZE)
		return true;
	if (!held && half->step == RESIZE_IDLE)
		resize_offer(circuit, half, 0);
	return false;
}

static void resize_shrink(struct circuit *circuit)
{
	if (!circuit->tx.area && !circuit->rx.area) {
		circuit->shrink_interval = 0;
		return;
	}
	if (circuit->shrink_interval && !circuit_due(circuit, circuit->shrink_after))
		return;
	if (!circuit->shrink_interval) {
		circuit->shrink_interval = RESIZE_IDLE_INTERVAL;
	} else {
		const bool sending = resize_shrink_if_idle(circuit, &circuit->tx);
		const bool receiving = resize_shrink_if_idle(circuit, &circuit->rx);

		/* A blocked circuit is looked at ever more rarely, so that it costs no CPU. */
		if (sending || receiving)
			circuit->shrink_interval = RESIZE_IDLE_INTERVAL;
		else if (circuit->shrink_interval < RESIZE_SLOWEST_INTERVAL)
			circuit->shrink_interval *= 2;
	}
	circuit->shrink_after = jiffies + circuit->shrink_interval;
	circuit_due(circuit, circuit->shrink_after);
}

/* ---- The mapper ---- */

static bool resize_on_offer(struct circuit *circuit, struct circuit_half *half,
			    const struct circuit_msg_ring *untrusted)
{
	bool usable = !circuit->view;

	if (!untrusted->pages && !half->area)
		return false;
	if (usable && untrusted->pages) {
		half->spare = area_map(circuit->link->domain, (const u32 *)(untrusted + 1),
				       untrusted->pages, AREA_GROWTH);
		/* Once the link is down, its references may have been granted anew for other use.
		 */
		usable = half->spare && !link_is_down(circuit->link);
	}
	if (usable && half == &circuit->tx) {
		usable = resize_move(circuit);
		WRITE_ONCE(circuit->grow_after, jiffies);
	} else if (usable) {
		resize_expect(circuit);
	}
	if (!usable) {
		stat_add(rings_refused, 1);
		resize_release_spare(half);
	}
	resize_send(circuit, half, CIRCUIT_MSG_RING_MAPPED, !usable,
		    usable ? RESIZE_MAPPED : RESIZE_IDLE);
	return true;
}

static bool resize_on_commit(struct circuit *circuit, struct circuit_half *half, bool declined)
{
	if (half == &circuit->tx ? declined : !resize_follow(circuit, !declined))
		return false;
	resize_release_spare(half);
	resize_send(circuit, half, CIRCUIT_MSG_RING_RELEASED, false, RESIZE_IDLE);
	return true;
}

/* ---- Both ---- */

static bool resize_dispatch(struct circuit *circuit, const struct circuit_msg_ring *message)
{
	struct circuit_half *half = message->writer == circuit->side ? &circuit->tx : &circuit->rx;
	const bool owner = circuit->side == CIRCUIT_OWNER;

	switch (message->header.type) {
	case CIRCUIT_MSG_RING_WANT:
		if (owner)
			resize_on_want(circuit, half, message->pages);
		return owner;
	case CIRCUIT_MSG_RING_OFFER:
		return !owner && half->step == RESIZE_IDLE &&
		       resize_on_offer(circuit, half, message);
	case CIRCUIT_MSG_RING_MAPPED:
		return half->step == RESIZE_OFFERED &&
		       resize_on_mapped(circuit, half, message->declined);
	case CIRCUIT_MSG_RING_COMMIT:
		return half->step == RESIZE_MAPPED &&
		       resize_on_commit(circuit, half, message->declined);
	case CIRCUIT_MSG_RING_RELEASED:
		if (half->step != RESIZE_COMMITTED)
			return false;
		resize_release_spare(half);
		WRITE_ONCE(half->step, RESIZE_IDLE);
		return true;
	default:
		return false;
	}
}

void resize_handle(struct circuit *circuit, const union circuit_message *message)
{
	if (!resize_dispatch(circuit, &message->ring))
		circuit_violated(circuit, "a message out of turn");
}

static void resize_grow(struct circuit *circuit, struct circuit_half *half, unsigned int pages)
{
	struct circuit_msg_ring want = resize_message(circuit, half, CIRCUIT_MSG_RING_WANT);

	want.pages = pages;
	if (half->step != RESIZE_IDLE || pages <= resize_pages(half))
		return;
	if (circuit->side == CIRCUIT_OWNER)
		resize_offer(circuit, half, pages);
	else
		link_send(circuit->link, &want.header);
}

void resize_both(struct circuit *circuit, unsigned int pages)
{
	resize_grow(circuit, &circuit->tx, pages);
	resize_grow(circuit, &circuit->rx, pages);
}

bool resize_both_settled(const struct circuit *circuit, unsigned int pages)
{
	return circuit->tx.step == RESIZE_IDLE && circuit->rx.step == RESIZE_IDLE &&
	       circuit->tx.area && circuit->tx.area->count >= pages && circuit->rx.area &&
	       circuit->rx.area->count >= pages;
}

void resize_serve(struct circuit *circuit)
{
	unsigned int pages = 0;

	spin_lock_bh(&circuit->lock);
	if (resize_growth_due(circuit))
		pages = resize_wanted_size(circuit) / CIRCUIT_PAGE_SIZE;
	spin_unlock_bh(&circuit->lock);
	if (pages > 1) {
		/* Holds unless the ring does grow. */
		WRITE_ONCE(circuit->grow_after,
			   jiffies + (RESIZE_RETRY_DELAY << circuit->unanswered_wants));
		if (circuit->side == CIRCUIT_MAPPER &&
		    circuit->unanswered_wants < RESIZE_RETRY_DOUBLINGS)
			circuit->unanswered_wants++;
		resize_grow(circuit, &circuit->tx, pages);
	}
	if (circuit->side == CIRCUIT_OWNER && !circuit->view)
		resize_shrink(circuit);
}
