// SPDX-License-Identifier: GPL-2.0-or-later
/* A circuit's service, and its end. */
#include <linux/in.h>

#include "area.h"
#include "circuit.h"
#include "control.h"
#include "link.h"
#include "main.h"
#include "resize.h"
#include "setup.h"
#include "sizing.h"
#include "stats.h"
#include "transfer.h"
#include "view.h"

/* An honest peer has at most two ring offers and a few short messages outstanding. */
#define CIRCUIT_INBOX_LIMIT (4 * CIRCUIT_MESSAGE_MAX)
#define CIRCUIT_MESSAGES_PER_TURN 16
/* How long a closed socket's bytes wait for a peer that reads none of them, before a reset. */
#define CIRCUIT_ORPHAN_PATIENCE (600 * HZ)
/* How long they wait ahead of a reset: enough for the ring to grow and take them. */
#define CIRCUIT_RESET_PATIENCE HZ

static void circuit_free(struct kref *refs)
{
	struct circuit *circuit = container_of(refs, struct circuit, refs);

	parcel_list_clear(&circuit->inbox);
	queue_drop(&circuit->tx.queue, circuit->tx.queue.bytes);
	queue_drop(&circuit->rx.queue, circuit->rx.queue.bytes);
	if (circuit->link)
		link_put(circuit->link);
	kfree_rcu(circuit, rcu);
}

void circuit_put(struct circuit *circuit)
{
	kref_put(&circuit->refs, circuit_free);
}

void circuit_schedule(struct circuit *circuit)
{
	if (READ_ONCE(circuit->state) == CIRCUIT_DONE || !circuit_try_get(circuit))
		return;
	if (!queue_work(service_workqueue, &circuit->work))
		circuit_put(circuit);
}

void circuit_fail(struct circuit *circuit, int error)
{
	cmpxchg(&circuit->fault, 0, error);
	circuit_schedule(circuit);
}

void circuit_violated(struct circuit *circuit, const char *what)
{
	if (!READ_ONCE(circuit->violated))
		stat_violation(circuit->link->domain, what);
	WRITE_ONCE(circuit->violated, true);
	circuit_fail(circuit, ECONNRESET);
}

void circuit_close(struct circuit *circuit, int error)
{
	spin_lock_bh(&circuit->lock);
	circuit->orphan = true;
	circuit->orphan_error = error;
	circuit->finish_wanted |= !error;
	spin_unlock_bh(&circuit->lock);
}

bool circuit_hear_bell(struct circuit *circuit, bool later)
{
	bool news = false;

	spin_lock(&circuit->lock);
	if (circuit->state == CIRCUIT_OPEN) {
		const struct circuit_ring in = transfer_receiving(circuit);
		const struct circuit_ring out = transfer_sending(circuit);

		news = transfer_peer_advanced(&in, &out, &circuit->progress);
		if (!circuit->heard_finish && transfer_peer_finished(circuit))
			news = circuit->heard_finish = true;
		if (later || READ_ONCE(circuit->tx.queue.bytes))
			circuit_schedule(circuit);
		if (!later)
			circuit->ops->changed(circuit);
	} else if (!circuit->heard_early) {
		/* An owner can write and ring before its OPEN has been read. */
		news = circuit->heard_early = true;
	}
	spin_unlock(&circuit->lock);
	return news;
}

int circuit_checked_error(u32 untrusted, int otherwise)
{
	switch (untrusted) {
	case EACCES:
	case EADDRINUSE:
	case EADDRNOTAVAIL:
	case EAFNOSUPPORT:
	case ECONNABORTED:
	case ECONNREFUSED:
	case ECONNRESET:
	case EHOSTDOWN:
	case EHOSTUNREACH:
	case ENETDOWN:
	case ENETUNREACH:
	case ENOBUFS:
	case EPERM:
	case EPROTONOSUPPORT:
	case ETIMEDOUT:
		return untrusted;
	default:
		return otherwise;
	}
}

bool circuit_due(struct circuit *circuit, unsigned long when)
{
	if (time_after_eq(jiffies, when))
		return true;
	timer_reduce(&circuit->timer, when);
	return false;
}

void circuit_set_state(struct circuit *circuit, enum circuit_state state)
{
	spin_lock_bh(&circuit->lock);
	WRITE_ONCE(circuit->state, state);
	if (state == CIRCUIT_ANSWERED || state == CIRCUIT_OPEN)
		circuit->connected = true;
	spin_unlock_bh(&circuit->lock);
}

static void circuit_for_each_area(struct circuit *circuit, void (*action)(struct area *area))
{
	action(circuit->tx.area);
	action(circuit->tx.spare);
	action(circuit->rx.area);
	action(circuit->rx.spare);
	action(circuit->base);
}

static void circuit_report_closed(struct circuit *circuit)
{
	const bool violated = READ_ONCE(circuit->violated);

	if (circuit->reported || circuit->link->local || (link_is_down(circuit->link) && !violated))
		return;
	WRITE_ONCE(circuit->reported, true);
	control_send_status(CIRCUIT_MSG_CLOSED, circuit->id,
			    circuit->given_up ? ECONNABORTED : circuit->error, violated);
}

static void circuit_retire(struct circuit *circuit)
{
	struct link *link = circuit->link;

	circuit_set_state(circuit, CIRCUIT_DONE);
	del_timer_sync(&circuit->timer);
	if (link) {
		link_remove_circuit(link, circuit);
		circuit_report_closed(circuit);
	}
	stat_sub(circuits, 1);
	/* The caller has a reference of its own. */
	circuit_put(circuit);
}

static void circuit_while_closing(struct circuit *circuit)
{
	if (!circuit->peer_closed && !link_is_down(circuit->link))
		return;
	circuit_for_each_area(circuit, circuit->peer_closed ? area_release : area_abandon);
	circuit_retire(circuit);
}

void circuit_end(struct circuit *circuit, int error)
{
	const enum circuit_state state = circuit->state;
	const bool granted = state == CIRCUIT_OPEN && circuit->side == CIRCUIT_OWNER;

	/* From here on the circuit has its link, or never gets one. */
	setup_withdraw(circuit);
	view_end(circuit);
	if (state == CIRCUIT_OPEN)
		error = transfer_let_go(circuit, error);

	spin_lock_bh(&circuit->lock);
	circuit->error = error;
	WRITE_ONCE(circuit->state, CIRCUIT_CLOSING);
	circuit->ops->changed(circuit);
	spin_unlock_bh(&circuit->lock);
	if (circuit->ops->ended)
		circuit->ops->ended(circuit);
	spin_lock_bh(&circuit->lock);
	queue_drop(&circuit->tx.queue, circuit->tx.queue.bytes);
	spin_unlock_bh(&circuit->lock);

	/* This does not wait for the offender's CLOSE, which may never come. */
	if (READ_ONCE(circuit->violated))
		circuit_report_closed(circuit);
	circuit_for_each_area(circuit, granted ? area_mark_owed : area_release);
	if (state == CIRCUIT_OFFERED && !circuit->peer_closed)
		setup_refuse(circuit, error);
	else if (circuit->link && (!circuit->peer_closed || circuit->side == CIRCUIT_MAPPER))
		link_send_close(circuit->link, circuit->id, error ? ECONNRESET : 0);
	if (granted)
		circuit_while_closing(circuit);
	else
		circuit_retire(circuit);
}

static void circuit_handle(struct circuit *circuit, const union circuit_message *message)
{
	const u16 type = message->header.type;

	if (circuit->peer_closed)
		return;
	if (type == CIRCUIT_MSG_CLOSE) {
		circuit->peer_closed = true;
		if (message->status.error)
			circuit->peer_error =
				circuit_checked_error(message->status.error, ECONNRESET);
	} else if (circuit->state == CIRCUIT_CLOSING || type == CIRCUIT_MSG_OPTIONS) {
		/* The one crossed our CLOSE, and the other means something only to a proxy. */
	} else if (circuit->state == CIRCUIT_OPEN) {
		resize_handle(circuit, message);
	} else {
		setup_handle(circuit, message);
	}
}

/* Returns false if there may be more. */
static bool circuit_read_inbox(struct circuit *circuit)
{
	int i;

	for (i = 0; i < CIRCUIT_MESSAGES_PER_TURN && circuit->state != CIRCUIT_DONE; i++) {
		struct parcel *parcel;

		spin_lock_bh(&circuit->lock);
		parcel = parcel_list_take(&circuit->inbox);
		spin_unlock_bh(&circuit->lock);
		if (!parcel)
			return true;
		circuit_handle(circuit, parcel_message(parcel));
		kfree(parcel);
		if (READ_ONCE(circuit->fault) && !circuit_has_ended(circuit))
			circuit_end(circuit, READ_ONCE(circuit->fault));
	}
	return false;
}

static void circuit_send_options(struct circuit *circuit)
{
	struct circuit_msg_options message = {
		.header = MESSAGE_HEADER(OPTIONS, message),
		.id = circuit->id,
	};
	bool changed;

	spin_lock_bh(&circuit->lock);
	changed = circuit->options_changed;
	circuit->options_changed = false;
	message.options = circuit->options;
	spin_unlock_bh(&circuit->lock);
	if (changed)
		link_send(circuit->link, &message.header);
}

/* As in TCP, bytes that arrive for a closed socket are answered with a reset. */
static void circuit_drain_orphan(struct circuit *circuit, bool progressed)
{
	int error = circuit->orphan_error;
	unsigned long patience = CIRCUIT_ORPHAN_PATIENCE;

	if (!error && circuit->protocol == IPPROTO_TCP) {
		spin_lock_bh(&circuit->lock);
		transfer_await_data(circuit);
		spin_unlock_bh(&circuit->lock);
		if (transfer_available(circuit))
			error = ECONNRESET;
	}
	if (!circuit->tx.queue.bytes || (error && !sizing_growth_expected(circuit))) {
		circuit_end(circuit, error);
		return;
	}
	if (error)
		patience = CIRCUIT_RESET_PATIENCE;
	if (!circuit->draining || (progressed && !error) ||
	    time_before(jiffies + patience, circuit->deadline))
		circuit->deadline = jiffies + patience;
	circuit->draining = true;
	if (circuit_due(circuit, circuit->deadline))
		circuit_end(circuit, ECONNRESET);
}

static void circuit_while_open(struct circuit *circuit, bool link_down)
{
	bool orphan, progressed;

	spin_lock_bh(&circuit->lock);
	orphan = circuit->orphan;
	spin_unlock_bh(&circuit->lock);

	if (link_down || circuit->peer_closed) {
		/* Short of memory, a live peer's ring is the better place for the unread bytes. */
		if (link_down || orphan || circuit->peer_error || transfer_can_let_go(circuit))
			circuit_end(circuit,
				    circuit->peer_closed ? circuit->peer_error : ECONNRESET);
		return;
	}
	if (circuit->link->to_proxy)
		circuit_send_options(circuit);
	progressed = transfer_serve(circuit);
	if (circuit->ops->serve)
		circuit->ops->serve(circuit);
	if (orphan)
		circuit_drain_orphan(circuit, progressed);
	if (circuit->state == CIRCUIT_OPEN)
		sizing_serve(circuit);
}

static void circuit_service(struct circuit *circuit)
{
	const struct link *link = circuit_link(circuit);
	/* Looked at before the inbox, so that all that came over the link is handled first. */
	const bool link_down = link && smp_load_acquire(&link->down);

	if (!circuit_read_inbox(circuit)) {
		circuit_schedule(circuit);
		return;
	}
	if (READ_ONCE(circuit->fault) && !circuit_has_ended(circuit))
		circuit_end(circuit, READ_ONCE(circuit->fault));
	if (circuit->state < CIRCUIT_OPEN)
		setup_serve(circuit, link_down);
	if (circuit->state == CIRCUIT_OPEN)
		circuit_while_open(circuit, link_down);
	if (circuit->state == CIRCUIT_CLOSING)
		circuit_while_closing(circuit);
	if (circuit_has_ended(circuit))
		return;
	spin_lock_bh(&circuit->lock);
	circuit->ops->changed(circuit);
	spin_unlock_bh(&circuit->lock);
}

static void circuit_work(struct work_struct *work)
{
	struct circuit *circuit = container_of(work, struct circuit, work);

	mutex_lock(&circuit->mutex);
	circuit_service(circuit);
	mutex_unlock(&circuit->mutex);
	circuit_put(circuit);
}

void circuit_serve(struct circuit *circuit)
{
	if (!mutex_trylock(&circuit->mutex)) {
		circuit_schedule(circuit);
		return;
	}
	circuit_service(circuit);
	mutex_unlock(&circuit->mutex);
}

void circuit_deliver(struct circuit *circuit, const union circuit_message *message)
{
	/* The peer's CLOSE is taken even past the limit: nothing else frees the memory. */
	const size_t limit = CIRCUIT_INBOX_LIMIT << (message->header.type == CIRCUIT_MSG_CLOSE);
	struct parcel *parcel = parcel_new(message);
	bool fits;

	if (!parcel) {
		circuit_fail(circuit, ENOBUFS);
		return;
	}
	spin_lock_bh(&circuit->lock);
	fits = circuit->inbox.bytes < limit;
	if (fits)
		parcel_list_add(&circuit->inbox, parcel);
	spin_unlock_bh(&circuit->lock);
	if (!fits) {
		kfree(parcel);
		circuit_violated(circuit, "a flood of messages");
	} else if (message->header.type == CIRCUIT_MSG_RING_WANT ||
		   message->header.type == CIRCUIT_MSG_RING_OFFER) {
		/* These take long, and other peers' messages wait behind the caller. */
		circuit_schedule(circuit);
	} else {
		circuit_serve(circuit);
	}
}

static void circuit_timer(struct timer_list *timer)
{
	circuit_schedule(container_of(timer, struct circuit, timer));
}

void circuit_init(struct circuit *circuit, const struct circuit_ops *ops, u8 protocol)
{
	const bool stream = protocol == IPPROTO_TCP;

	kref_init(&circuit->refs);
	circuit_get(circuit);
	circuit->ops = ops;
	circuit->protocol = protocol;
	mutex_init(&circuit->mutex);
	spin_lock_init(&circuit->lock);
	INIT_WORK(&circuit->work, circuit_work);
	timer_setup(&circuit->timer, circuit_timer, 0);
	parcel_list_init(&circuit->inbox);
	queue_init(&circuit->tx.queue, stream ? QUEUE_STREAM_SEND : QUEUE_DATAGRAM_SEND);
	queue_init(&circuit->rx.queue, stream ? QUEUE_STREAM_RECEIVE : QUEUE_DATAGRAM_RECEIVE);
	circuit->grow_after = jiffies;
	stat_add(circuits, 1);
}

static void circuit_send_usage(const struct circuit *circuit)
{
	const struct circuit_msg_usage usage = {
		.header = MESSAGE_HEADER(USAGE, usage),
		.id = circuit->id,
		.sent = READ_ONCE(circuit->tx.total),
		.received = READ_ONCE(circuit->rx.total),
		.send_ring = READ_ONCE(circuit->tx.ring.buffer.size),
		.receive_ring = READ_ONCE(circuit->rx.ring.buffer.size),
	};

	control_send(&usage.header);
}

void circuit_report_usage(struct circuit *circuit)
{
	view_count(circuit);
	circuit_send_usage(circuit);
}
