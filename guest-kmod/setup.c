// SPDX-License-Identifier: GPL-2.0-or-later
#include <linux/hashtable.h>
#include <linux/in.h>
#include <linux/random.h>

#include "area.h"
#include "claim.h"
#include "control.h"
#include "flow.h"
#include "link.h"
#include "listener.h"
#include "loopback.h"
#include "netdev.h"
#include "setup.h"
#include "stats.h"
#include "stream.h"
#include "transfer.h"

/* How long a call waits for an operator to be there at all. */
#define SETUP_OPERATOR_PATIENCE (10 * HZ)
/*
 * How long a callee keeps a call that goes nowhere, as behind a full backlog, before it refuses:
 * a little more than TCP tries by default.
 */
#define SETUP_CALLEE_PATIENCE (130 * HZ)

/* The calls that the operator has not answered, by cookie. They hold no reference. */
static DEFINE_MUTEX(calls_mutex);
static DEFINE_HASHTABLE(calls, 10);
static bool operator_present;
static u32 operator_features;

static struct circuit *calls_find(u64 cookie)
{
	struct circuit *circuit;

	hash_for_each_possible(calls, circuit, call_node, cookie)
		if (circuit->cookie == cookie)
			return circuit;
	return NULL;
}

static void setup_send_connect(struct circuit *circuit, bool again)
{
	struct circuit_msg_setup connect = {
		.header = MESSAGE_HEADER(CONNECT, connect),
		.cookie = circuit->cookie,
		.source = circuit->local,
		.destination = circuit->remote,
		.protocol = circuit->protocol,
		.flags = circuit->outside ? CIRCUIT_SETUP_OUTSIDE : 0,
	};

	spin_lock_bh(&circuit->lock);
	connect.options = circuit->options;
	spin_unlock_bh(&circuit->lock);
	if (circuit->loopback) {
		if (loopback_connect(&connect))
			circuit_fail(circuit, ENOBUFS);
	} else if (!operator_present) {
		/* Sent when one comes. */
	} else if (circuit->protocol == IPPROTO_UDP && !(operator_features & CIRCUIT_FEATURE_UDP)) {
		circuit_fail(circuit, ENETUNREACH);
	} else if (!again && control_congested()) {
		stat_limit_reached("calls that wait for the operator");
		circuit_fail(circuit, ENOBUFS);
	} else {
		control_send(&connect.header);
	}
}

void setup_call(struct circuit *circuit, unsigned long timeout)
{
	circuit->caller = true;
	circuit->cookie = get_random_u64();
	circuit->deadline = jiffies + timeout;
}

static void setup_dial(struct circuit *circuit)
{
	circuit_set_state(circuit, CIRCUIT_CALLING);
	circuit->operator_deadline = jiffies + SETUP_OPERATOR_PATIENCE;
	/* Datagrams leave from a shared port only if the proxy knows that we hold it. */
	if (circuit->outside)
		claim_report_now(circuit->protocol, circuit->local.port);
	mutex_lock(&calls_mutex);
	hash_add(calls, &circuit->call_node, circuit->cookie);
	setup_send_connect(circuit, false);
	mutex_unlock(&calls_mutex);
}

void setup_withdraw(struct circuit *circuit)
{
	if (circuit->state != CIRCUIT_CALLING)
		return;
	mutex_lock(&calls_mutex);
	hash_del(&circuit->call_node);
	mutex_unlock(&calls_mutex);
}

/* Calls get new cookies, so that no link waits for a ROUTE that a lost operator owed. */
void setup_operator_came(u32 features)
{
	struct circuit *circuit;
	struct hlist_node *next;
	HLIST_HEAD(waiting);
	int bucket;

	mutex_lock(&calls_mutex);
	WRITE_ONCE(operator_present, true);
	operator_features = features;
	hash_for_each_safe(calls, bucket, next, circuit, call_node) {
		if (circuit->loopback)
			continue;
		hash_del(&circuit->call_node);
		hlist_add_head(&circuit->call_node, &waiting);
	}
	hlist_for_each_entry_safe(circuit, next, &waiting, call_node) {
		hlist_del(&circuit->call_node);
		circuit->cookie = get_random_u64();
		hash_add(calls, &circuit->call_node, circuit->cookie);
		setup_send_connect(circuit, true);
	}
	mutex_unlock(&calls_mutex);
}

void setup_operator_left(void)
{
	mutex_lock(&calls_mutex);
	WRITE_ONCE(operator_present, false);
	mutex_unlock(&calls_mutex);
}

void setup_fail_calls(void)
{
	struct circuit *circuit;
	int bucket;

	mutex_lock(&calls_mutex);
	hash_for_each(calls, bucket, circuit, call_node)
		circuit_fail(circuit, ENETDOWN);
	mutex_unlock(&calls_mutex);
}

bool setup_awaits_route(u64 cookie)
{
	bool found;

	mutex_lock(&calls_mutex);
	found = operator_present && calls_find(cookie);
	mutex_unlock(&calls_mutex);
	return found;
}

void setup_on_reject(const struct circuit_msg_status *reject)
{
	struct circuit *circuit;

	mutex_lock(&calls_mutex);
	circuit = calls_find(reject->id);
	if (circuit) {
		hash_del(&circuit->call_node);
		circuit_fail(circuit, circuit_checked_error(reject->error, ECONNREFUSED));
	}
	mutex_unlock(&calls_mutex);
}

static int setup_join_link(struct circuit *circuit, struct link *link,
			   const struct circuit_msg_setup *setup)
{
	circuit->side = setup->flags & CIRCUIT_SETUP_OWNER ? CIRCUIT_OWNER : CIRCUIT_MAPPER;
	return link_add_circuit(link, circuit, setup->id);
}

static void setup_report_unused(const struct link *link, u64 id, int error)
{
	if (!link->local)
		control_send_status(CIRCUIT_MSG_CLOSED, id, error, false);
}

void setup_on_route(const struct circuit_msg_setup *route)
{
	struct link *link = link_find(route->link);
	struct circuit *circuit;
	bool joined = false;

	mutex_lock(&calls_mutex);
	circuit = calls_find(route->cookie);
	if (circuit) {
		hash_del(&circuit->call_node);
		joined = link && !setup_join_link(circuit, link, route);
		if (!joined)
			circuit_fail(circuit, link ? ENOBUFS : EHOSTUNREACH);
	}
	mutex_unlock(&calls_mutex);
	if (!link)
		return;
	/* The callee answers even a call that has been given up. */
	link_pace_earn(link, LINK_MESSAGES, LINK_MESSAGES_PER_CIRCUIT);
	if (!joined) {
		link_send_close(link, route->id, ECONNRESET);
		setup_report_unused(link, route->id, ECONNRESET);
	}
	if (link->stalled)
		link_schedule(link);
}

static void setup_send_answer(struct link *link, u64 id, u64 cookie, u32 bell, int error)
{
	struct circuit_msg_answer answer = {
		.header = MESSAGE_HEADER(ACCEPT, answer),
		.id = id,
		.cookie = cookie,
		.bell = bell,
		.error = error,
	};

	if (error)
		answer.header.type = CIRCUIT_MSG_REFUSE;
	link_send(link, &answer.header);
}

void setup_refuse(struct circuit *circuit, int error)
{
	setup_send_answer(circuit->link, circuit->id, circuit->cookie, 0,
			  error == ENOBUFS ? ENOBUFS : ECONNREFUSED);
}

void setup_on_introduce(const struct circuit_msg_setup *introduce)
{
	const bool tcp = introduce->protocol == IPPROTO_TCP;
	struct link *link = link_find(introduce->link);
	struct circuit *circuit = NULL;

	if (!link)
		return;
	link_pace_earn(link, LINK_MESSAGES, LINK_MESSAGES_PER_CIRCUIT);
	if (tcp || introduce->protocol == IPPROTO_UDP)
		circuit = tcp ? stream_new_circuit() : flow_new_circuit();
	if (circuit) {
		circuit->state = CIRCUIT_OFFERED;
		circuit->local = introduce->destination;
		circuit->remote = introduce->source;
		circuit->cookie = introduce->cookie;
		circuit->loopback = link->local;
		circuit->outside = !tcp && link->to_proxy;
		circuit->deadline = jiffies + SETUP_CALLEE_PATIENCE;
	}
	if (!circuit || setup_join_link(circuit, link, introduce)) {
		setup_send_answer(link, introduce->id, introduce->cookie, 0, ENOBUFS);
		setup_report_unused(link, introduce->id, ENOBUFS);
		if (!circuit)
			return;
		circuit->peer_closed = true;
	} else if ((tcp && link_forges(link, &introduce->source)) ||
		   (!link->local && READ_ONCE(netdev_taken_down))) {
		circuit_fail(circuit, ECONNREFUSED);
	} else {
		const int error = tcp ? listener_offer(circuit) : flow_offer(circuit);

		if (error)
			circuit_fail(circuit, -error);
	}
	circuit_serve(circuit);
	circuit_put(circuit);
}

void setup_accept(struct circuit *circuit)
{
	spin_lock_bh(&circuit->lock);
	circuit->accepted = true;
	circuit->connected = true;
	spin_unlock_bh(&circuit->lock);
}

/* Both ends have agreed: the owner provides the memory, and the mapper waits for it. */
static void setup_agreed(struct circuit *circuit)
{
	struct circuit_msg_open open = {
		.header = MESSAGE_HEADER(OPEN, open),
		.id = circuit->id,
		.nonce = get_random_u64(),
		.bell = circuit->bell,
	};
	struct area *base;

	if (circuit->side == CIRCUIT_MAPPER) {
		circuit->deadline = jiffies + SETUP_CALLEE_PATIENCE;
		circuit_set_state(circuit, CIRCUIT_ANSWERED);
		return;
	}
	base = area_grant(circuit->link->domain, CIRCUIT_BASE_PAGES, AREA_ESSENTIAL);
	if (!base) {
		circuit_end(circuit, ENOBUFS);
		return;
	}
	/* A caller that maps has had no turn to name its bell, so it goes by ours. */
	if (!circuit->caller)
		circuit->peer_bell = circuit->bell;
	transfer_control(base)->nonce = open.nonce;
	memcpy(open.refs, base->tokens, sizeof(open.refs));
	transfer_attach(circuit, base);
	link_send(circuit->link, &open.header);
}

static void setup_on_open(struct circuit *circuit, const struct circuit_msg_open *untrusted)
{
	struct area *base = area_map(circuit->link->domain, untrusted->refs, CIRCUIT_BASE_PAGES,
				     AREA_ESSENTIAL);

	if (!base) {
		circuit_fail(circuit, ECONNRESET);
	} else if (circuit_load(&transfer_control(base)->nonce) != untrusted->nonce) {
		area_release(base);
		circuit_violated(circuit, "a circuit with the wrong nonce");
	} else {
		circuit->peer_bell = untrusted->bell;
		transfer_attach(circuit, base);
	}
}

void setup_handle(struct circuit *circuit, const union circuit_message *message)
{
	const u16 type = message->header.type;
	const bool answer = circuit->state == CIRCUIT_CALLING &&
			    (type == CIRCUIT_MSG_ACCEPT || type == CIRCUIT_MSG_REFUSE) &&
			    message->answer.cookie == circuit->cookie;

	if (answer && type == CIRCUIT_MSG_ACCEPT) {
		circuit->peer_bell = message->answer.bell;
		setup_agreed(circuit);
	} else if (answer) {
		circuit->peer_closed = true;
		circuit->peer_error = circuit_checked_error(message->answer.error, ECONNREFUSED);
	} else if (circuit->state == CIRCUIT_ANSWERED && type == CIRCUIT_MSG_OPEN) {
		setup_on_open(circuit, &message->open);
	} else {
		circuit_violated(circuit, "a message out of turn");
	}
}

void setup_serve(struct circuit *circuit, bool link_down)
{
	bool accepted, pointless;

	spin_lock_bh(&circuit->lock);
	accepted = circuit->accepted;
	/* A datagram is delivered even if its socket closed straight after sending it. */
	pointless = circuit->orphan && !circuit->connected && !circuit->tx.queue.bytes;
	spin_unlock_bh(&circuit->lock);

	if (circuit->peer_closed || pointless) {
		circuit->given_up = circuit->peer_closed && !circuit->caller;
		circuit_end(circuit, circuit->peer_error ?: ECONNRESET);
		return;
	}
	if (link_down) {
		circuit_end(circuit, circuit->connected ? ECONNRESET : EHOSTUNREACH);
		return;
	}
	if (circuit->state == CIRCUIT_NEW)
		setup_dial(circuit);
	if (circuit->state == CIRCUIT_OFFERED && accepted) {
		setup_send_answer(circuit->link, circuit->id, circuit->cookie, circuit->bell, 0);
		circuit_set_state(circuit, CIRCUIT_ANSWERED);
		setup_agreed(circuit);
	}
	if (circuit->state >= CIRCUIT_OPEN)
		return;
	if (circuit_due(circuit, circuit->deadline))
		circuit_end(circuit, ETIMEDOUT);
	else if (circuit->state == CIRCUIT_CALLING && !circuit->loopback &&
		 !circuit_link(circuit) && circuit_due(circuit, circuit->operator_deadline) &&
		 !READ_ONCE(operator_present))
		circuit_end(circuit, ENETUNREACH);
}
