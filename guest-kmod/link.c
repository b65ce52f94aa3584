// SPDX-License-Identifier: GPL-2.0-or-later
#include <linux/in.h>
#include <linux/random.h>

#include "area.h"
#include "circuit.h"
#include "control.h"
#include "link.h"
#include "main.h"
#include "stats.h"
#include "transfer.h"

static LIST_HEAD(links);

/* Flows past this many in one event are left to their service, so the tasklet stays short. */
#define LINK_FLOWS_PER_EVENT 4

/*
 * A bell without news costs the peer credit, and a debt is paid by a pause. An honest one comes
 * only when an earlier bell has shown its news, and that has earned more. The unit is the work of a
 * bell that no circuit has. One bell is free for each circuit that has closed.
 */
#define LINK_CREDIT_PER_MS 256
#define LINK_IDLE_BELL_COST 16
#define LINK_NEWS_CREDIT (2 * LINK_IDLE_BELL_COST)
#define LINK_CREDIT_SAVED (4096 * LINK_IDLE_BELL_COST)

static void link_hear(void *context, u32 bell)
{
	struct link *link = context;
	struct circuit *circuit = xa_load(&link->circuits_by_bell, bell);
	bool news;

	if (circuit) {
		const bool later = circuit->protocol == IPPROTO_UDP &&
				   link->flows_heard++ >= LINK_FLOWS_PER_EVENT;

		news = circuit_hear_bell(circuit, later);
	} else if (bell == CIRCUIT_BELL_MESSAGES) {
		news = transfer_peer_advanced(&link->in, &link->out, &link->progress);
		link_schedule(link);
	} else if (atomic_add_unless(&link->stray_bells, -1, 0)) {
		link->heard = true;
		return;
	} else {
		link->credit--;
		return;
	}
	link->heard |= news;
	link->credit += news ? LINK_NEWS_CREDIT : -LINK_IDLE_BELL_COST;
}

/* Returns the pause that the peer owes, in milliseconds. Less than a tick is owed on. */
static unsigned int link_settle_credit(struct link *link)
{
	const int owed_ms = -link->credit / LINK_CREDIT_PER_MS;

	link->credit = min(link->credit, LINK_CREDIT_SAVED);
	if (owed_ms < DIV_ROUND_UP(1000, HZ))
		return 0;
	link->credit += owed_ms * LINK_CREDIT_PER_MS;
	return owed_ms;
}

static void link_collect(struct link *link)
{
	rcu_read_lock();
	circuit_bells_collect(&link->our_bells, link_hear, link);
	rcu_read_unlock();
}

/* Two passes at the most, whatever the peer does: once we are asleep, each bell sends an event. */
static void link_event(struct channel *channel)
{
	struct link *link = container_of(channel, struct link, channel);

	link->heard = false;
	link->flows_heard = 0;
	link_collect(link);
	if (!circuit_bells_sleep(&link->our_bells))
		link_collect(link);
	channel_finish(channel, link->heard, link_settle_credit(link));
}

void link_ring(struct link *link, u32 bell)
{
	spin_lock_bh(&link->bell_lock);
	if (!link->down && circuit_bells_ring(&link->their_bells, bell))
		channel_notify(&link->channel);
	spin_unlock_bh(&link->bell_lock);
}

static void link_free(struct kref *refs)
{
	struct link *link = container_of(refs, struct link, refs);

	xa_destroy(&link->circuits_by_id);
	xa_destroy(&link->circuits_by_bell);
	kfree(link);
}

void link_put(struct link *link)
{
	kref_put(&link->refs, link_free);
}

static struct circuit_link_control *link_control(const struct area *area)
{
	return (struct circuit_link_control *)area->addresses[0];
}

/* Takes over @area, also when it fails. */
static struct link *link_new(const struct circuit_msg_link *message, struct area *area,
			     enum circuit_side us)
{
	struct circuit_link_bells *bells = (struct circuit_link_bells *)area->addresses[1];
	struct circuit_link_control *control = link_control(area);
	struct link *link = kzalloc(sizeof(*link), GFP_KERNEL);
	const enum circuit_side them = !us;
	int error = -ENOMEM;

	if (!link)
		goto release;
	kref_init(&link->refs);
	link->id = message->id;
	link->nonce = message->nonce;
	link->domain = message->peer_domain;
	link->to_proxy = message->flags & CIRCUIT_LINK_TO_PROXY;
	link->area = area;
	spin_lock_init(&link->bell_lock);
	link->our_bells = (struct circuit_bells){&control->to[us], bells->to[us]};
	link->their_bells = (struct circuit_bells){&control->to[them], bells->to[them]};
	mutex_init(&link->send_mutex);
	link->out.shared = &control->from[us];
	link->out.buffer = area_buffer(area, CIRCUIT_LINK_RING_PAGE(us), CIRCUIT_LINK_RING_SIZE);
	parcel_list_init(&link->outbox);
	INIT_WORK(&link->work, link_exchange_messages);
	link_pace_init(link);
	link->in.shared = &control->from[them];
	link->in.buffer = area_buffer(area, CIRCUIT_LINK_RING_PAGE(them), CIRCUIT_LINK_RING_SIZE);
	xa_init(&link->circuits_by_id);
	xa_init_flags(&link->circuits_by_bell, XA_FLAGS_ALLOC1);

	if (us == CIRCUIT_OWNER)
		error = channel_offer(&link->channel, link->domain, link_event);
	else
		error = channel_join(&link->channel, link->domain, message->port, link_event);
	if (error)
		goto release;
	list_add(&link->node, &links);
	stat_add(links, 1);
	return link;

release:
	kfree(link);
	area_release(area);
	return ERR_PTR(error);
}

struct link *link_create(struct circuit_msg_link *message)
{
	struct area *area = area_grant(message->peer_domain, CIRCUIT_LINK_PAGES, AREA_ESSENTIAL);
	struct circuit_link_control *control;
	struct link *link;

	if (!area)
		return ERR_PTR(-ENOBUFS);
	control = link_control(area);
	control->nonce = message->nonce = get_random_u64();
	control->to[CIRCUIT_OWNER].asleep = control->to[CIRCUIT_MAPPER].asleep = 1;
	memcpy(message->refs, area->tokens, sizeof(message->refs));
	link = link_new(message, area, CIRCUIT_OWNER);
	if (!IS_ERR(link))
		message->port = link->channel.port;
	return link;
}

struct link *link_attach(const struct circuit_msg_link *untrusted)
{
	struct area *area = area_map(untrusted->peer_domain, untrusted->refs, CIRCUIT_LINK_PAGES,
				     AREA_ESSENTIAL);

	if (!area)
		return ERR_PTR(-ENOBUFS);
	if (circuit_load(&link_control(area)->nonce) != untrusted->nonce) {
		stat_violation(untrusted->peer_domain, "a link with the wrong nonce");
		area_release(area);
		return ERR_PTR(-EPROTO);
	}
	return link_new(untrusted, area, CIRCUIT_MAPPER);
}

struct link *link_find(u64 id)
{
	struct link *link;

	list_for_each_entry(link, &links, node)
		if (link->id == id)
			return link;
	return NULL;
}

struct circuit *link_get_circuit(struct link *link, u64 id)
{
	struct circuit *circuit;

	rcu_read_lock();
	circuit = xa_load(&link->circuits_by_id, id);
	if (circuit && !circuit_try_get(circuit))
		circuit = NULL;
	rcu_read_unlock();
	return circuit;
}

void link_visit_circuits(struct link *link, void (*visit)(struct circuit *circuit))
{
	struct circuit *circuit;
	unsigned long id;

	xa_for_each(&link->circuits_by_id, id, circuit) {
		circuit = link_get_circuit(link, id);
		if (!circuit)
			continue;
		visit(circuit);
		circuit_put(circuit);
		cond_resched();
	}
}

void link_drop(struct link *link)
{
	mutex_lock(&link->send_mutex);
	spin_lock_bh(&link->bell_lock);
	/* Pairs with circuit_service(). */
	smp_store_release(&link->down, true);
	spin_unlock_bh(&link->bell_lock);
	parcel_list_clear(&link->outbox);
	mutex_unlock(&link->send_mutex);

	list_del(&link->node);
	del_timer_sync(&link->pace.timer);
	channel_close(&link->channel);
	area_abandon(link->area);
	link_visit_circuits(link, circuit_schedule);
	stat_sub(links, 1);
	link_put(link);
}

void link_on_create(const struct circuit_msg_link *message)
{
	struct circuit_msg_link offer = *message;
	const struct link *link = link_create(&offer);

	offer.header = (struct circuit_header)MESSAGE_HEADER(LINK_OFFER, offer);
	if (IS_ERR(link))
		control_send_status(CIRCUIT_MSG_LINK_FAILED, message->id, ENOBUFS, false);
	else
		control_send(&offer.header);
}

void link_on_attach(const struct circuit_msg_link *message)
{
	const int error = PTR_ERR_OR_ZERO(link_attach(message));

	control_send_status(error ? CIRCUIT_MSG_LINK_FAILED : CIRCUIT_MSG_LINK_READY, message->id,
			    -error, error == -EPROTO);
}

void link_on_down(u64 id)
{
	struct link *link = link_find(id);

	/* What the peer said last still counts: an OPEN or a ring may hold its final bytes. */
	if (link) {
		link_receive_rest(link);
		link_drop(link);
	}
}

static void link_drop_each(bool local_too)
{
	struct link *link, *next;

	list_for_each_entry_safe(link, next, &links, node) {
		if (link->local && !local_too)
			continue;
		link_receive_rest(link);
		link_drop(link);
	}
}

void link_drop_introduced(void)
{
	link_drop_each(false);
}

void link_resume_stalled(void)
{
	struct link *link;

	list_for_each_entry(link, &links, node)
		if (link->stalled)
			link_schedule(link);
}

static void link_drop_all_now(struct work_struct *work)
{
	link_drop_each(true);
}

void link_drop_all(void)
{
	static DECLARE_WORK(work, link_drop_all_now);

	queue_work(dispatch_workqueue, &work);
	flush_work(&work);
}

int link_add_circuit(struct link *link, struct circuit *circuit, u64 id)
{
	int error = xa_alloc(&link->circuits_by_bell, &circuit->bell, circuit,
			     XA_LIMIT(1, CIRCUIT_BELLS - 1), GFP_KERNEL);

	if (error) {
		stat_limit_reached("circuits with one peer");
		return error;
	}
	error = xa_insert(&link->circuits_by_id, id, circuit, GFP_KERNEL);
	if (error) {
		xa_erase(&link->circuits_by_bell, circuit->bell);
		return error;
	}
	kref_get(&link->refs);
	circuit->id = id;
	/* Pairs with circuit_link(): whoever sees the link sees the id and the bell. */
	smp_store_release(&circuit->link, link);
	return 0;
}

void link_remove_circuit(struct link *link, struct circuit *circuit)
{
	xa_erase(&link->circuits_by_id, circuit->id);
	xa_erase(&link->circuits_by_bell, circuit->bell);
	atomic_add_unless(&link->stray_bells, 1, CIRCUIT_BELLS);
}

void link_kill_circuit(u64 id)
{
	struct link *link;

	list_for_each_entry(link, &links, node) {
		struct circuit *circuit = link->local ? NULL : link_get_circuit(link, id);

		if (!circuit)
			continue;
		circuit_fail(circuit, ECONNRESET);
		circuit_put(circuit);
	}
}

void link_for_each(void (*visit)(struct link *link))
{
	struct link *link;

	list_for_each_entry(link, &links, node)
		if (!link->local)
			visit(link);
}

void link_for_each_circuit(void (*visit)(struct circuit *circuit))
{
	struct link *link;

	list_for_each_entry(link, &links, node)
		if (!link->local)
			link_visit_circuits(link, visit);
}
