// SPDX-License-Identifier: GPL-2.0-or-later
/* The four messages that move a direction to another ring. sizing.c says when, and to what size. */
#include <linux/in.h>

#include "link.h"
#include "resize.h"
#include "sizing.h"
#include "stats.h"
#include "transfer.h"

static unsigned int resize_pages(const struct circuit_half *half)
{
	return half->area ? half->area->count : 1;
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
	const u32 pages = ((u32)READ_ONCE(half->total) - half->total_earned) / CIRCUIT_PAGE_SIZE;

	/* The programs' traffic pays for the moves that come of it. */
	if (pages) {
		half->total_earned += pages * CIRCUIT_PAGE_SIZE;
		link_pace_earn(circuit->link, LINK_MESSAGES, LINK_MESSAGES_PER_MOVE);
		link_pace_earn(circuit->link, LINK_PAGES, pages * LINK_PAGES_PER_PAGE_CARRIED);
	}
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
	sizing_note_move(circuit, half);
	if (half->area)
		stat_add(rings_grown, 1);
	else
		stat_add(rings_shrunk, 1);
}

/*
 * Too fast a growth is refused, which leaves the peer's other messages flowing. A working peer then
 * waits a while, so one that asks again at once has its messages slowed.
 */
static bool resize_may_take(struct circuit *circuit, struct circuit_half *half, unsigned int pages)
{
	if (link_pace_spend(circuit->link, LINK_PAGES, pages))
		return true;
	if (jiffies - half->refused_at < HZ / 8)
		link_pace_earn(circuit->link, LINK_MESSAGES, -LINK_MESSAGES_PER_INSISTENCE);
	half->refused_at = jiffies;
	stat_limit_reached("the rate at which one peer's rings grow");
	return false;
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

static void resize_offer(struct circuit *circuit, struct circuit_half *half, unsigned int pages,
			 bool recall)
{
	const size_t length = ALIGN(sizeof(struct circuit_msg_ring) + pages * sizeof(u32), 8);
	struct circuit_msg_ring *offer = kzalloc(length, GFP_KERNEL);

	if (offer && pages && resize_may_take(circuit, half, pages))
		half->spare = area_grant(circuit->link->domain, pages, AREA_GROWTH);
	if (!offer || (pages && !half->spare)) {
		stat_add(rings_refused, 1);
		goto free;
	}
	if (recall && half == &circuit->rx && !transfer_vacate(circuit))
		goto free;
	if (!pages)
		half->recalled = recall;
	*offer = resize_message(circuit, half, CIRCUIT_MSG_RING_OFFER);
	offer->header.length = length;
	offer->pages = pages;
	offer->flags = recall ? CIRCUIT_RING_RECALL : 0;
	if (pages)
		memcpy((u8 *)offer + sizeof(*offer), half->spare->tokens, pages * sizeof(u32));
	if (half == &circuit->rx)
		resize_expect(circuit);
	WRITE_ONCE(half->step, RESIZE_OFFERED);
	link_send(circuit->link, &offer->header);
free:
	kfree(offer);
}

void resize_shrink(struct circuit *circuit, struct circuit_half *half, bool recall)
{
	if (half->step == RESIZE_IDLE)
		resize_offer(circuit, half, 0, recall);
}

static bool resize_on_mapped(struct circuit *circuit, struct circuit_half *half,
			     const struct circuit_msg_ring *untrusted)
{
	const bool declined = untrusted->declined;
	bool moved = !declined;

	if (half == &circuit->rx && !resize_follow(circuit, moved))
		return false;
	if (declined) {
		resize_release_spare(half);
		WRITE_ONCE(half->step, RESIZE_IDLE);
		return true;
	}
	if (half == &circuit->tx) {
		if (!half->spare && half->recalled && circuit->link->to_proxy &&
		    untrusted->flags & CIRCUIT_RING_RECALL)
			transfer_take_back(circuit);
		moved = resize_move(circuit);
		WRITE_ONCE(circuit->grow_after, jiffies);
	}
	resize_send(circuit, half, CIRCUIT_MSG_RING_COMMIT, !moved, RESIZE_COMMITTED);
	return true;
}

/* ---- The mapper ---- */

static bool resize_on_offer(struct circuit *circuit, struct circuit_half *half,
			    const struct circuit_msg_ring *untrusted)
{
	bool usable = !circuit->view;

	if (!untrusted->pages && !half->area)
		return false;
	if (usable && untrusted->pages) {
		sizing_survey(circuit);
		usable = resize_may_take(circuit, half, untrusted->pages);
	} else if (usable) {
		half->recalled = untrusted->flags & CIRCUIT_RING_RECALL;
		if (half->recalled && half == &circuit->rx)
			usable = circuit->protocol == IPPROTO_TCP && transfer_vacate(circuit);
	}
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
		if (owner && !circuit->view)
			resize_grow(circuit, half, sizing_grant(circuit, half, message->pages));
		return owner;
	case CIRCUIT_MSG_RING_OFFER:
		return !owner && half->step == RESIZE_IDLE &&
		       resize_on_offer(circuit, half, message);
	case CIRCUIT_MSG_RING_MAPPED:
		return half->step == RESIZE_OFFERED && resize_on_mapped(circuit, half, message);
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

void resize_grow(struct circuit *circuit, struct circuit_half *half, unsigned int pages)
{
	struct circuit_msg_ring want = resize_message(circuit, half, CIRCUIT_MSG_RING_WANT);

	want.pages = pages;
	if (half->step != RESIZE_IDLE || pages <= resize_pages(half))
		return;
	if (circuit->side == CIRCUIT_OWNER)
		resize_offer(circuit, half, pages, false);
	else
		link_send(circuit->link, &want.header);
}

void resize_both(struct circuit *circuit, unsigned int pages)
{
	sizing_survey(circuit);
	resize_grow(circuit, &circuit->tx, pages);
	resize_grow(circuit, &circuit->rx, pages);
}

bool resize_both_settled(const struct circuit *circuit, unsigned int pages)
{
	return circuit->tx.step == RESIZE_IDLE && circuit->rx.step == RESIZE_IDLE &&
	       circuit->tx.area && circuit->tx.area->count >= pages && circuit->rx.area &&
	       circuit->rx.area->count >= pages;
}
