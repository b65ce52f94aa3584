// SPDX-License-Identifier: GPL-2.0-or-later
#include <linux/in.h>
#include <linux/log2.h>

#include "link.h"
#include "main.h"
#include "resize.h"
#include "sizing.h"
#include "stats.h"
#include "transfer.h"

#define SIZING_LEAST (16U << 10)
#define SIZING_FACTOR 4
/* A new ring takes at most this part of the pages that are left, so the next finds some too. */
#define SIZING_ROOM_DIVISOR 8
/*
 * A reader keeps up if it takes twice the ring within this time. The smallest rings have no time
 * limit, since a reader with many streams takes one ringful of each in turn.
 */
#define SIZING_MEASURE (2 * HZ)
#define SIZING_LEAST_TIMED (64U << 10)
#define SIZING_RETRY_DELAY HZ
/* At 16 s, all the circuits of a link together stay below the peer's rate of messages. */
#define SIZING_RETRY_DOUBLINGS 4
#define SIZING_IDLE_INTERVAL (2 * HZ)
#define SIZING_SLOWEST_INTERVAL (64 * HZ)

static u32 sizing_largest(void)
{
	const u32 most_kib = CIRCUIT_RING_MAX_PAGES * (CIRCUIT_PAGE_SIZE >> 10);
	const u32 kib = min(READ_ONCE(param_ring_kib), most_kib);

	return kib < SIZING_LEAST >> 10 ? 0 : rounddown_pow_of_two(kib) << 10;
}

unsigned int sizing_largest_pages(void)
{
	return sizing_largest() / CIRCUIT_PAGE_SIZE;
}

static void sizing_begin_measure(struct circuit *circuit)
{
	circuit->measured_from = circuit->tx.ring.position;
	circuit->measured_since = jiffies;
}

void sizing_note_move(struct circuit *circuit, struct circuit_half *half)
{
	/* Not idle before a whole interval has passed. */
	half->checked_at = half->ring.position - half->ring.buffer.size;
	if (half == &circuit->tx) {
		circuit->unanswered_wants = 0;
		sizing_begin_measure(circuit);
	}
}

/* ---- Growing ---- */

/*
 * A ring grows to hold what is queued, unless pages are @scarce or its last one was recalled. Past
 * that, it grows only while it is more than half full and the reader keeps up, so that a stalled
 * connection does not collect grants.
 */
static u32 sizing_wanted(const struct circuit *circuit, bool scarce)
{
	const struct circuit_half *tx = &circuit->tx;
	const u32 size = tx->ring.buffer.size;
	const u32 queued = READ_ONCE(tx->queue.bytes);
	const u32 unread = max(circuit_ring_unread(&tx->ring), 0);
	u32 wanted = size;

	if (queued && !scarce && !tx->recalled)
		wanted = roundup_pow_of_two(max(unread + queued, SIZING_LEAST));
	if ((queued || (tx->area && unread > size / 2)) &&
	    tx->ring.position - circuit->measured_from >= 2 * size + unread)
		wanted = max(wanted, max(size * SIZING_FACTOR, SIZING_LEAST));
	return min(wanted, sizing_largest());
}

bool sizing_growth_due(const struct circuit *circuit)
{
	return circuit->tx.ring.buffer.size < sizing_largest() && !circuit->view &&
	       READ_ONCE(circuit->tx.step) == RESIZE_IDLE &&
	       time_after_eq(jiffies, READ_ONCE(circuit->grow_after)) &&
	       sizing_wanted(circuit, false) > circuit->tx.ring.buffer.size;
}

bool sizing_growth_expected(const struct circuit *circuit)
{
	return circuit->tx.step != RESIZE_IDLE || time_before(jiffies, circuit->grow_after) ||
	       sizing_growth_due(circuit);
}

static struct area_room sizing_room(const struct circuit *circuit)
{
	return area_growth_room(circuit->link->domain, circuit->side == CIRCUIT_MAPPER,
				atomic_read(&circuit->link->viewed_pages));
}

static void sizing_rouse(struct circuit *circuit)
{
	if (READ_ONCE(circuit->dozing))
		circuit_schedule(circuit);
}

static void sizing_rouse_all(struct work_struct *work)
{
	link_for_each_circuit(sizing_rouse);
}

struct area_room sizing_survey(const struct circuit *circuit)
{
	static DECLARE_WORK(work, sizing_rouse_all);
	static unsigned long roused_at;
	const struct area_room room = sizing_room(circuit);

	if (room.scarce && jiffies - READ_ONCE(roused_at) >= SIZING_IDLE_INTERVAL) {
		WRITE_ONCE(roused_at, jiffies);
		queue_work(dispatch_workqueue, &work);
	}
	return room;
}

static unsigned int sizing_part_of(struct area_room room)
{
	return rounddown_pow_of_two(
		max(room.pages / SIZING_ROOM_DIVISOR, SIZING_LEAST / CIRCUIT_PAGE_SIZE));
}

unsigned int sizing_grant(struct circuit *circuit, const struct circuit_half *half,
			  u16 untrusted_pages)
{
	const unsigned int pages = min_t(u32, untrusted_pages, sizing_largest_pages());
	const struct area_room room = sizing_survey(circuit);

	/* Our program has yet to read what came out of the last ring. */
	if (half == &circuit->rx && half->recalled && half->queue.bytes)
		return 0;
	return min(pages, sizing_part_of(room));
}

static bool sizing_time_to_grow(struct circuit *circuit)
{
	bool due;

	spin_lock_bh(&circuit->lock);
	if (circuit->tx.ring.buffer.size >= SIZING_LEAST_TIMED &&
	    jiffies - circuit->measured_since > SIZING_MEASURE)
		sizing_begin_measure(circuit);
	due = sizing_growth_due(circuit);
	spin_unlock_bh(&circuit->lock);
	return due;
}

static void sizing_grow(struct circuit *circuit)
{
	const unsigned int now = circuit->tx.ring.buffer.size / CIRCUIT_PAGE_SIZE;
	struct area_room room;
	unsigned int pages;

	if (!sizing_time_to_grow(circuit))
		return;
	room = sizing_survey(circuit);
	spin_lock_bh(&circuit->lock);
	pages = sizing_wanted(circuit, room.scarce) / CIRCUIT_PAGE_SIZE;
	spin_unlock_bh(&circuit->lock);
	if (pages <= now)
		return;
	/* Holds unless the ring does grow. */
	WRITE_ONCE(circuit->grow_after,
		   jiffies + (SIZING_RETRY_DELAY << circuit->unanswered_wants));
	pages = min(pages, sizing_part_of(room));
	if (pages > room.pages || pages <= now) {
		stat_add(rings_refused, 1);
		return;
	}
	if (circuit->side == CIRCUIT_MAPPER && circuit->unanswered_wants < SIZING_RETRY_DOUBLINGS)
		circuit->unanswered_wants++;
	resize_grow(circuit, &circuit->tx, pages);
}

/* ---- Shrinking, which is up to the owner ---- */

/*
 * Returns true if the ring is in use: a page has passed since the last look or, while pages are
 * @scarce, a quarter of the ring. Else it goes if it is empty, or if others need it.
 */
static bool sizing_review(struct circuit *circuit, struct circuit_half *half, bool scarce)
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
	if (moved >= (scarce ? half->area->count * CIRCUIT_PAGE_SIZE / 4 : CIRCUIT_PAGE_SIZE))
		return true;
	if (!held || (scarce && circuit->protocol == IPPROTO_TCP))
		resize_shrink(circuit, half, held);
	else if (!scarce)
		WRITE_ONCE(circuit->dozing, true);
	return false;
}

/* Never within an interval of the last, or a busy ring would seem to have stalled. */
static bool sizing_review_due(struct circuit *circuit)
{
	const unsigned long last = circuit->shrink_after - circuit->shrink_interval;

	return circuit_due(circuit, circuit->shrink_after) ||
	       (circuit->dozing && sizing_room(circuit).scarce &&
		circuit_due(circuit, last + SIZING_IDLE_INTERVAL));
}

static void sizing_shrink(struct circuit *circuit)
{
	if (!circuit->tx.area && !circuit->rx.area) {
		circuit->shrink_interval = 0;
		WRITE_ONCE(circuit->dozing, false);
		return;
	}
	if (!circuit->shrink_interval) {
		circuit->shrink_interval = SIZING_IDLE_INTERVAL;
	} else if (sizing_review_due(circuit)) {
		const bool scarce = sizing_room(circuit).scarce;
		bool used;

		WRITE_ONCE(circuit->dozing, false);
		used = sizing_review(circuit, &circuit->tx, scarce);
		used |= sizing_review(circuit, &circuit->rx, scarce);
		/* A blocked circuit is looked at ever more rarely, so that it costs no CPU. */
		if (used)
			circuit->shrink_interval = SIZING_IDLE_INTERVAL;
		else if (circuit->shrink_interval < SIZING_SLOWEST_INTERVAL)
			circuit->shrink_interval *= 2;
	} else {
		return;
	}
	circuit->shrink_after = jiffies + circuit->shrink_interval;
	circuit_due(circuit, circuit->shrink_after);
}

void sizing_serve(struct circuit *circuit)
{
	sizing_grow(circuit);
	if (circuit->side == CIRCUIT_OWNER && !circuit->view)
		sizing_shrink(circuit);
}
