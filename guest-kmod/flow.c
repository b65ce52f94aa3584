// SPDX-License-Identifier: GPL-2.0-or-later
#include <linux/hashtable.h>
#include <linux/siphash.h>
#include <net/sock.h>

#include "address.h"
#include "config.h"
#include "datagram.h"
#include "flow.h"
#include "link.h"
#include "setup.h"
#include "stats.h"
#include "transfer.h"

/* Past this, a new flow of ours replaces the one that has been silent longest. */
#define FLOW_CALLED_LIMIT 4096
/*
 * With those that still close; past this, a new flow's datagram is dropped and counted. A callee
 * admits as many from one peer, since a new call can overtake a CLOSE, and refuses the next.
 */
#define FLOW_OPEN_LIMIT (2 * FLOW_CALLED_LIMIT)
/* Policy's `drop` is silent. After this long, the next datagram asks again. */
#define FLOW_CALL_TIMEOUT (30 * HZ)

struct flow_key {
	struct circuit_endpoint local;
	struct circuit_endpoint remote; /* All zero for the outside. */
} __aligned(8);

struct flow {
	struct circuit circuit;
	struct flow_key key;
	struct hlist_node by_key; /* While hashed, the table has a reference. */
	struct list_head by_use; /* Only for a flow that we called. */
	struct hlist_node by_socket;
	const struct sock *socket; /* The first that it served. Compared, never followed. */
	struct sock *viewer; /* The same, once it has asked for a view. Set under both locks. */
	struct list_head by_viewer;
	bool mixed; /* Another socket has sent over it. */
};

/* Guards the tables. Taken before a circuit's lock. */
static DEFINE_SPINLOCK(flows_lock);
static DEFINE_HASHTABLE(flows_by_key, 10);
static DEFINE_HASHTABLE(flows_by_socket, 10);
static LIST_HEAD(flows_by_use);
static LIST_HEAD(flows_with_viewers);
static unsigned int called_count;
/* With those that are no longer listed, but still try to deliver their last datagrams. */
static atomic_t called_and_closing;

static struct flow *flow_of(struct circuit *circuit)
{
	return container_of(circuit, struct flow, circuit);
}

static u32 flow_hash(const struct flow_key *key)
{
	static siphash_key_t secret;

	net_get_random_once(&secret, sizeof(secret));
	return siphash(key, sizeof(*key), &secret);
}

/* Both ends may have called at once. Each flow then receives, and the newest sends. */
static struct flow *flow_find(const struct flow_key *key)
{
	struct flow *flow;

	hash_for_each_possible(flows_by_key, flow, by_key, flow_hash(key))
		if (endpoint_equal(&flow->key.local, &key->local) &&
		    endpoint_equal(&flow->key.remote, &key->remote) &&
		    !circuit_has_ended(&flow->circuit) && !READ_ONCE(flow->circuit.fault))
			return flow;
	return NULL;
}

static void flow_set_viewer(struct flow *flow, struct sock *sk)
{
	if (flow->viewer)
		list_del(&flow->by_viewer);
	if (sk)
		list_add(&flow->by_viewer, &flows_with_viewers);
	spin_lock(&flow->circuit.lock);
	flow->viewer = sk;
	spin_unlock(&flow->circuit.lock);
}

static void flow_forget_socket(struct flow *flow)
{
	hash_del(&flow->by_socket);
	flow->socket = NULL;
	if (flow->viewer)
		flow_set_viewer(flow, NULL);
}

static void flow_unlist(struct flow *flow)
{
	if (!hash_hashed(&flow->by_key))
		return;
	hash_del(&flow->by_key);
	flow_forget_socket(flow);
	if (flow->circuit.caller) {
		list_del(&flow->by_use);
		called_count--;
	} else {
		atomic_dec(&flow->circuit.link->incoming_flows);
	}
	circuit_put(&flow->circuit);
}

static void flow_close(struct flow *flow)
{
	circuit_close(&flow->circuit, 0);
	circuit_schedule(&flow->circuit);
	flow_unlist(flow);
}

static void flow_changed(struct circuit *circuit)
{
	struct sock *viewer = flow_of(circuit)->viewer;

	/* For edge-triggered epoll, each arrival rings. */
	if (circuit->view)
		transfer_await_data(circuit);
	if (viewer)
		viewer->sk_state_change(viewer);
	if (circuit->state == CIRCUIT_OPEN && !circuit->orphan && !circuit->view &&
	    datagram_receive(circuit))
		circuit_schedule(circuit);
}

static void flow_ended(struct circuit *circuit)
{
	bool more;

	spin_lock_bh(&flows_lock);
	flow_unlist(flow_of(circuit));
	spin_unlock_bh(&flows_lock);
	if (circuit->caller)
		atomic_dec(&called_and_closing);
	do {
		spin_lock_bh(&circuit->lock);
		more = !circuit->orphan && datagram_receive(circuit);
		if (!circuit->connected && !circuit->orphan && circuit->error != ETIMEDOUT)
			datagram_return_unsent(circuit, circuit->error);
		spin_unlock_bh(&circuit->lock);
		cond_resched();
	} while (more);
}

static struct flow *flow_new(gfp_t gfp)
{
	static const struct circuit_ops ops = {.changed = flow_changed, .ended = flow_ended};
	struct flow *flow = kzalloc(sizeof(*flow), gfp);

	if (flow)
		circuit_init(&flow->circuit, &ops, IPPROTO_UDP);
	return flow;
}

struct circuit *flow_new_circuit(void)
{
	struct flow *flow = flow_new(GFP_KERNEL);

	return flow ? &flow->circuit : NULL;
}

static void flow_list(struct flow *flow)
{
	hash_add(flows_by_key, &flow->by_key, flow_hash(&flow->key));
	stat_add(udp_flows, 1);
}

static struct flow *flow_call(const struct flow_key *key, const struct packet *packet,
			      const struct sock *sk, bool loopback, bool outside)
{
	struct flow *flow = NULL;

	if (atomic_read(&called_and_closing) < FLOW_OPEN_LIMIT)
		flow = flow_new(GFP_ATOMIC | __GFP_NOWARN);
	if (!flow || called_count >= FLOW_CALLED_LIMIT)
		stat_limit_reached("UDP flows");
	if (!flow)
		return NULL;
	if (called_count >= FLOW_CALLED_LIMIT) {
		struct flow *oldest = list_first_entry(&flows_by_use, struct flow, by_use);

		if (!READ_ONCE(oldest->circuit.connected))
			circuit_fail(&oldest->circuit, ETIMEDOUT);
		flow_close(oldest);
	}
	atomic_inc(&called_and_closing);
	flow->key = *key;
	flow->socket = sk;
	flow->circuit.local = packet->source;
	flow->circuit.remote = packet->destination;
	flow->circuit.loopback = loopback;
	flow->circuit.outside = outside;
	setup_call(&flow->circuit, FLOW_CALL_TIMEOUT);
	flow_list(flow);
	hash_add(flows_by_socket, &flow->by_socket, (unsigned long)sk);
	list_add_tail(&flow->by_use, &flows_by_use);
	called_count++;
	return flow;
}

/* With a reference. */
static struct flow *flow_for(const struct packet *packet, const struct sock *sk, bool loopback)
{
	struct flow_key key = {packet->source, packet->destination};
	bool outside = false;
	struct flow *flow;

	spin_lock_bh(&flows_lock);
	flow = flow_find(&key);
	if (!flow && !loopback && !config_in_vm_range(&packet->destination)) {
		outside = true;
		key.remote = (struct circuit_endpoint){};
		flow = flow_find(&key);
	}
	if (flow && sk && sk != flow->socket) {
		flow->mixed = true;
		/* No socket's datagrams pass through another's mapping. */
		if (flow->viewer) {
			flow_close(flow);
			flow = NULL;
		}
	}
	if (!flow && sk)
		flow = flow_call(&key, packet, sk, loopback, outside);
	if (flow && flow->circuit.caller)
		list_move_tail(&flow->by_use, &flows_by_use);
	if (flow)
		circuit_get(&flow->circuit);
	spin_unlock_bh(&flows_lock);
	return flow;
}

void flow_send(struct sk_buff *skb, const struct packet *packet, bool loopback)
{
	struct flow *flow = flow_for(packet, skb->sk, loopback);
	const u32 segment = skb_is_gso(skb) ? skb_shinfo(skb)->gso_size : U32_MAX;
	u32 offset = packet->payload;
	struct circuit *circuit;

	if (!flow) {
		stat_add(datagrams_dropped, 1);
		return;
	}
	circuit = &flow->circuit;
	spin_lock_bh(&circuit->lock);
	do {
		const u32 length = min(skb->len - offset, segment);

		datagram_send(circuit, packet, skb, offset, length, 0);
		offset += length;
	} while (offset < skb->len);
	if (circuit->state == CIRCUIT_NEW)
		circuit_schedule(circuit);
	spin_unlock_bh(&circuit->lock);
	circuit_put(circuit);
}

void flow_send_refusal(struct sk_buff *skb, const struct packet *quoted)
{
	const struct packet reply = {.source = quoted->destination, .destination = quoted->source};
	struct flow *flow = flow_for(&reply, NULL, false);

	if (!flow)
		return;
	spin_lock_bh(&flow->circuit.lock);
	if (!flow->circuit.outside && !flow->circuit.view)
		datagram_send(&flow->circuit, &reply, skb, quoted->payload,
			      skb->len - quoted->payload, ECONNREFUSED);
	spin_unlock_bh(&flow->circuit.lock);
	circuit_put(&flow->circuit);
}

void flow_socket_gone(const struct sock *sk)
{
	struct hlist_node *next;
	struct flow *flow;

	spin_lock_bh(&flows_lock);
	hash_for_each_possible_safe(flows_by_socket, flow, next, by_socket, (unsigned long)sk) {
		if (flow->socket != sk)
			continue;
		/* One that the peer called stays, and tells it that the port is closed. */
		if (flow->circuit.caller || flow->viewer)
			flow_close(flow);
		else
			flow_forget_socket(flow);
	}
	spin_unlock_bh(&flows_lock);
}

void flow_socket_bound(const struct sock *sk)
{
	const struct circuit_endpoint bound = endpoint_bound_to(sk, inet_sk(sk)->inet_num);
	struct flow *flow, *next;

	if (list_empty(&flows_with_viewers))
		return;
	spin_lock_bh(&flows_lock);
	list_for_each_entry_safe(flow, next, &flows_with_viewers, by_viewer)
		if (flow->viewer != sk && flow->key.local.port == bound.port &&
		    (endpoint_is_wildcard(&bound) || endpoint_equal(&flow->key.local, &bound)))
			flow_close(flow);
	spin_unlock_bh(&flows_lock);
}

/* Returns false if the flow has served another socket, whose bytes may still be in its rings. */
static bool flow_admit_viewer(struct flow *flow, struct sock *sk)
{
	bool own;

	spin_lock_bh(&flows_lock);
	own = flow->socket == sk && !flow->mixed;
	if (own)
		flow_set_viewer(flow, sk);
	else
		flow_close(flow);
	spin_unlock_bh(&flows_lock);
	return own;
}

struct circuit *flow_for_viewer(const struct packet *packet, struct sock *sk)
{
	int attempt;

	/* Each end may have called one, and the third is new. */
	for (attempt = 0; attempt < 3; attempt++) {
		struct flow *flow = flow_for(packet, sk, false);

		if (!flow)
			break;
		if (flow_admit_viewer(flow, sk)) {
			circuit_schedule(&flow->circuit);
			return &flow->circuit;
		}
		circuit_put(&flow->circuit);
	}
	return ERR_PTR(-ENOBUFS);
}

struct circuit *flow_of_viewer(const struct sock *sk)
{
	struct flow *flow;

	spin_lock_bh(&flows_lock);
	hash_for_each_possible(flows_by_socket, flow, by_socket, (unsigned long)sk)
		if (flow->viewer == sk && READ_ONCE(flow->circuit.view))
			break;
	if (flow)
		circuit_get(&flow->circuit);
	spin_unlock_bh(&flows_lock);
	return flow ? &flow->circuit : NULL;
}

int flow_offer(struct circuit *circuit)
{
	struct sock *sk = packet_find_socket(&circuit->local, &circuit->remote, circuit->loopback);
	struct flow *flow = flow_of(circuit);

	if (!sk)
		return -ECONNREFUSED;
	if (!atomic_add_unless(&circuit->link->incoming_flows, 1, FLOW_OPEN_LIMIT)) {
		sock_put(sk);
		stat_limit_reached("UDP flows from one peer");
		return -ENOBUFS;
	}
	flow->key.local = circuit->local;
	if (!circuit->outside)
		flow->key.remote = circuit->remote;
	setup_accept(circuit);
	circuit_get(circuit);
	spin_lock_bh(&flows_lock);
	flow_list(flow);
	/* Or flow_socket_gone() has been called for it already. */
	if (sk_hashed(sk)) {
		flow->socket = sk;
		hash_add(flows_by_socket, &flow->by_socket, (unsigned long)sk);
	}
	spin_unlock_bh(&flows_lock);
	sock_put(sk);
	return 0;
}
