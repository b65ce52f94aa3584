// SPDX-License-Identifier: GPL-2.0-or-later
/* The two message rings of a link. Everything that comes in is the peer's word. */
#include "address.h"
#include "circuit.h"
#include "control.h"
#include "link.h"
#include "main.h"
#include "setup.h"
#include "stats.h"

/* Bytes of messages that wait for one peer. Beyond this, the link is dropped. */
#define LINK_OUTBOX_LIMIT (4U << 20)
#define LINK_MESSAGES_PER_TURN 32

/* Messages are served ahead of every program, so a peer that sends them without end must wait. */
#define LINK_PAUSE DIV_ROUND_UP(HZ, 50)

void link_schedule(struct link *link)
{
	kref_get(&link->refs);
	if (!queue_work(dispatch_workqueue, &link->work))
		link_put(link);
}

bool link_forges(const struct link *link, const struct circuit_endpoint *source)
{
	return link->to_proxy && link->domain && !endpoint_is_foreign(source);
}

static void link_violated(struct link *link, const char *what)
{
	if (xchg(&link->fault, LINK_VIOLATED) != LINK_VIOLATED)
		stat_violation(link->domain, what);
	link_schedule(link);
}

static bool link_put_message(void *context, const struct circuit_header *message)
{
	struct link *link = context;
	const s32 most_unread = CIRCUIT_LINK_RING_SIZE - message->length;
	s32 unread = circuit_ring_unread(&link->out);

	if (unread > most_unread && circuit_ring_await_room(&link->out, most_unread))
		unread = circuit_ring_unread(&link->out);
	if (unread < 0)
		link_violated(link, "an impossible position in a link");
	if (unread < 0 || unread > most_unread)
		return false;
	circuit_buffer_put(&link->out.buffer, link->out.position, message, message->length);
	circuit_ring_publish(&link->out, message->length);
	link_ring(link, CIRCUIT_BELL_MESSAGES);
	return true;
}

void link_send(struct link *link, const struct circuit_header *message)
{
	mutex_lock(&link->send_mutex);
	if (!link->down && !READ_ONCE(link->fault) &&
	    parcel_list_send(&link->outbox, LINK_OUTBOX_LIMIT, message, link_put_message, link)) {
		stat_limit_reached("messages that wait for one peer");
		WRITE_ONCE(link->fault, LINK_EXHAUSTED);
		link_schedule(link);
	}
	mutex_unlock(&link->send_mutex);
}

void link_send_close(struct link *link, u64 id, int error)
{
	const struct circuit_msg_status close = {
		.header = MESSAGE_HEADER(CLOSE, close),
		.id = id,
		.error = error,
	};

	link_send(link, &close.header);
}

/* Returns false if the message must wait for the operator's ROUTE. */
static bool link_dispatch(struct link *link, const union circuit_message *message)
{
	const u16 type = message->header.type;
	struct circuit *circuit = link_get_circuit(link, message->status.id);

	if (circuit) {
		circuit_deliver(circuit, message);
		circuit_put(circuit);
		return true;
	}
	if ((type == CIRCUIT_MSG_ACCEPT || type == CIRCUIT_MSG_REFUSE) &&
	    setup_awaits_route(message->answer.cookie))
		return false;
	if (type == CIRCUIT_MSG_ACCEPT)
		link_send_close(link, message->answer.id, ECONNRESET);
	return true;
}

/* Returns true if it stopped only because of @most. */
static bool link_receive(struct link *link, unsigned int most)
{
	static union message_buffer buffer;

	for (; most; most--) {
		const s32 pending = circuit_ring_readable(&link->in);
		int length = -EPROTO;

		if (!pending || READ_ONCE(link->fault))
			return false;
		if (pending > 0)
			length =
				message_load(&link->in.buffer, link->in.position, pending, &buffer);
		if (length <= 0 || buffer.message.header.type < CIRCUIT_MSG_ACCEPT) {
			link_violated(link, "a malformed message in a link");
			return false;
		}
		link->stalled = !link_dispatch(link, &buffer.message);
		if (link->stalled)
			return false;
		link_pace_earn(link, LINK_MESSAGES, -1);
		if (circuit_ring_consume(&link->in, length))
			link_ring(link, CIRCUIT_BELL_MESSAGES);
	}
	return true;
}

void link_receive_rest(struct link *link)
{
	link_receive(link, CIRCUIT_LINK_RING_SIZE / sizeof(struct circuit_msg_status));
}

void link_exchange_messages(struct work_struct *work)
{
	struct link *link = container_of(work, struct link, work);
	const enum link_fault fault = READ_ONCE(link->fault);

	if (link->down)
		goto put;
	if (fault) {
		if (!link->local)
			control_send_status(CIRCUIT_MSG_LINK_FAILED, link->id, ECONNRESET,
					    fault == LINK_VIOLATED);
		link_drop(link);
		goto put;
	}
	mutex_lock(&link->send_mutex);
	parcel_list_flush(&link->outbox, link_put_message, link);
	mutex_unlock(&link->send_mutex);
	if (!link_pace_spend(link, LINK_MESSAGES, 0)) {
		if (!timer_pending(&link->pace.timer))
			stat_limit_reached("the rate of one peer's messages");
		timer_reduce(&link->pace.timer, jiffies + LINK_PAUSE);
	} else if (link_receive(link, LINK_MESSAGES_PER_TURN)) {
		link_schedule(link);
	}
put:
	link_put(link);
}
