// SPDX-License-Identifier: GPL-2.0-or-later
/*
 * Every server socket has a claim, shared port or not, since a reload may share its port later.
 *
 * Locks, outermost first: the socket's, report_mutex, claims_lock.
 */
#include <linux/hashtable.h>
#include <net/inet_sock.h>

#include "address.h"
#include "claim.h"
#include "compat.h"
#include "config.h"
#include "control.h"
#include "main.h"
#include "parcel.h"

/* With no answer by then the bind succeeds, and the port is claimed when the operator is back. */
#define CLAIM_PATIENCE (10 * HZ)

/* A key is a port, with this bit for UDP. */
#define KEY_UDP BIT(16)
#define KEY_COUNT (2 * KEY_UDP)

struct claim {
	struct hlist_node by_socket;
	struct hlist_node by_key;
	const struct sock *socket; /* Compared, never followed. */
	u32 key;
	u8 families;
	bool serving;
	bool ephemeral; /* listen() chose the port, and the socket loses it when it stops. */
};

struct question {
	struct list_head node;
	struct completion answered;
	u64 cookie;
	u32 key;
	int error;
};

static void claim_report_changes(struct work_struct *work);

/* Guards the tables and the bitmaps. */
static DEFINE_SPINLOCK(claims_lock);
static DEFINE_HASHTABLE(claims_by_socket, 8);
static DEFINE_HASHTABLE(claims_by_key, 8);
static DECLARE_BITMAP(shared, KEY_COUNT);
static DECLARE_BITMAP(contested, KEY_COUNT);
static DECLARE_BITMAP(unreported, KEY_COUNT);

/* Keeps reports in the order of the states that they saw, and guards the questions. */
static DEFINE_MUTEX(report_mutex);
static LIST_HEAD(questions);
static u64 last_cookie;
static DECLARE_WORK(report_work, claim_report_changes);

static u32 claim_key(u8 protocol, u16 port)
{
	return port | (protocol == IPPROTO_UDP ? KEY_UDP : 0);
}

static void claim_report(u32 key, u64 cookie)
{
	struct circuit_msg_claim message = {
		.header = MESSAGE_HEADER(CLAIM, message),
		.cookie = cookie,
		.port = key & U16_MAX,
		.protocol = key & KEY_UDP ? IPPROTO_UDP : IPPROTO_TCP,
		.state = CIRCUIT_CLAIM_FREE,
	};
	const struct claim *claim;
	u8 serving = 0, bound = 0;

	spin_lock_bh(&claims_lock);
	__clear_bit(key, unreported);
	hash_for_each_possible(claims_by_key, claim, by_key, key) {
		if (claim->key != key)
			continue;
		bound |= claim->families;
		if (claim->serving)
			serving |= claim->families;
	}
	spin_unlock_bh(&claims_lock);
	if (bound)
		message.state = serving ? CIRCUIT_CLAIM_SERVING : CIRCUIT_CLAIM_BOUND;
	message.families = serving ? serving : bound;
	control_send(&message.header);
}

static void claim_report_changes(struct work_struct *work)
{
	unsigned int key;

	mutex_lock(&report_mutex);
	/* Whoever sets a bit behind us queues the work again. */
	for_each_set_bit(key, unreported, KEY_COUNT)
		claim_report(key, 0);
	mutex_unlock(&report_mutex);
}

static void claim_changed(const struct claim *claim)
{
	if (!test_bit(claim->key, shared))
		return;
	__set_bit(claim->key, unreported);
	queue_work(dispatch_workqueue, &report_work);
}

/* IPV6_V6ONLY cannot change once the socket is bound. */
static u8 claim_families(const struct sock *sk, const struct circuit_endpoint *local)
{
	if (endpoint_is_ipv4(local))
		return CIRCUIT_CLAIM_IPV4;
	if (endpoint_is_wildcard(local) && !ipv6_only_sock(sk))
		return CIRCUIT_CLAIM_IPV4 | CIRCUIT_CLAIM_IPV6;
	return CIRCUIT_CLAIM_IPV6;
}

static struct claim *claim_add(const struct sock *sk, const struct circuit_endpoint *local)
{
	struct claim *claim = kzalloc(sizeof(*claim), GFP_ATOMIC | __GFP_NOWARN);

	if (!claim)
		return NULL;
	claim->socket = sk;
	claim->key = claim_key(sk->sk_protocol, local->port);
	claim->families = claim_families(sk, local);
	claim->serving = sk->sk_protocol == IPPROTO_UDP;
	hash_add(claims_by_socket, &claim->by_socket, (unsigned long)sk);
	hash_add(claims_by_key, &claim->by_key, claim->key);
	return claim;
}

static void claim_remove(struct claim *claim)
{
	hash_del(&claim->by_socket);
	hash_del(&claim->by_key);
	claim_changed(claim);
	kfree(claim);
}

static int claim_ask(u32 key)
{
	struct question question = {.key = key};
	bool killed;

	init_completion(&question.answered);
	mutex_lock(&report_mutex);
	question.cookie = ++last_cookie;
	list_add_tail(&question.node, &questions);
	if (test_bit(key, contested))
		claim_report(key, question.cookie);
	else
		complete(&question.answered);
	mutex_unlock(&report_mutex);

	killed = wait_for_completion_killable_timeout(&question.answered, CLAIM_PATIENCE) < 0;
	mutex_lock(&report_mutex);
	list_del(&question.node);
	mutex_unlock(&report_mutex);
	return killed ? -EINTR : question.error;
}

static bool claim_reachable(const struct circuit_endpoint *local)
{
	const struct in6_addr address = endpoint_ipv6(local);

	if (ipv6_addr_loopback(&address) || ipv6_addr_v4mapped_loopback(&address))
		return false;
	/* With IP_FREEBIND a server can bind before the operator has given us its address. */
	return endpoint_is_wildcard(local) || !config_arrived() || config_is_our_address(local);
}

struct claim *claim_bind(const struct sock *sk, const struct circuit_endpoint *local)
{
	const u32 key = claim_key(sk->sk_protocol, local->port);
	struct claim *claim;
	bool ask;
	int error;

	if (!local->port || !claim_reachable(local))
		return NULL;
	spin_lock_bh(&claims_lock);
	claim = claim_add(sk, local);
	/* A BPF program that binds runs inside RCU, and cannot wait. */
	ask = test_bit(key, contested) && !compat_in_bpf_program();
	if (claim && !ask)
		claim_changed(claim);
	spin_unlock_bh(&claims_lock);
	if (!claim)
		return ERR_PTR(-ENOBUFS);
	error = ask ? claim_ask(key) : 0;
	if (!error)
		return claim;
	claim_withdraw(claim);
	return ERR_PTR(error);
}

void claim_withdraw(struct claim *claim)
{
	if (!claim)
		return;
	spin_lock_bh(&claims_lock);
	claim_remove(claim);
	spin_unlock_bh(&claims_lock);
}

void claim_listening(const struct sock *sk)
{
	const struct circuit_endpoint local = endpoint_bound_to(sk, inet_sk(sk)->inet_num);
	struct claim *claim;

	if (!claim_reachable(&local))
		return;
	spin_lock_bh(&claims_lock);
	hash_for_each_possible(claims_by_socket, claim, by_socket, (unsigned long)sk)
		if (claim->socket == sk && claim->key == local.port)
			break;
	if (!claim) {
		claim = claim_add(sk, &local);
		if (claim)
			claim->ephemeral = true;
	}
	if (claim) {
		claim->serving = true;
		claim_changed(claim);
	}
	spin_unlock_bh(&claims_lock);
}

static void claim_stop(const struct sock *sk, bool gone)
{
	struct hlist_node *next;
	struct claim *claim;

	spin_lock_bh(&claims_lock);
	hash_for_each_possible_safe(claims_by_socket, claim, next, by_socket, (unsigned long)sk) {
		if (claim->socket != sk)
			continue;
		claim->serving = false;
		if (gone || claim->ephemeral)
			claim_remove(claim);
		else
			claim_changed(claim);
	}
	spin_unlock_bh(&claims_lock);
}

void claim_not_listening(const struct sock *sk)
{
	claim_stop(sk, false);
}

void claim_socket_gone(const struct sock *sk)
{
	claim_stop(sk, true);
}

void claim_report_now(u8 protocol, u16 port)
{
	const u32 key = claim_key(protocol, port);

	mutex_lock(&report_mutex);
	if (test_bit(key, unreported))
		claim_report(key, 0);
	mutex_unlock(&report_mutex);
}

void claim_on_shares(const struct circuit_shared_ports *ports, unsigned int count)
{
	struct question *question;
	const struct claim *claim;
	int bucket;

	mutex_lock(&report_mutex);
	spin_lock_bh(&claims_lock);
	bitmap_zero(shared, KEY_COUNT);
	bitmap_zero(contested, KEY_COUNT);
	for (; count; count--, ports++) {
		const u32 first = claim_key(ports->protocol, ports->first);

		if (ports->last < ports->first ||
		    (ports->protocol != IPPROTO_TCP && ports->protocol != IPPROTO_UDP))
			continue;
		bitmap_set(shared, first, ports->last - ports->first + 1);
		if (ports->flags & CIRCUIT_SHARE_CONTESTED)
			bitmap_set(contested, first, ports->last - ports->first + 1);
	}
	bitmap_and(unreported, unreported, shared, KEY_COUNT);
	hash_for_each(claims_by_key, bucket, claim, by_key)
		claim_changed(claim);
	spin_unlock_bh(&claims_lock);

	/* An earlier operator may have taken the question with it. */
	list_for_each_entry(question, &questions, node) {
		if (test_bit(question->key, contested))
			claim_report(question->key, question->cookie);
		else
			complete(&question->answered);
	}
	mutex_unlock(&report_mutex);
}

void claim_on_claimed(const struct circuit_msg_claim *answer)
{
	struct question *question;

	mutex_lock(&report_mutex);
	list_for_each_entry(question, &questions, node) {
		if (question->cookie != answer->cookie)
			continue;
		if (answer->error == EACCES || answer->error == ENOBUFS || !answer->error)
			question->error = -(int)answer->error;
		else
			question->error = -EADDRINUSE;
		complete(&question->answered);
	}
	mutex_unlock(&report_mutex);
}

void claim_exit(void)
{
	struct hlist_node *next;
	struct claim *claim;
	int bucket;

	cancel_work_sync(&report_work);
	/* UDP sockets outlive the module. */
	hash_for_each_safe(claims_by_key, bucket, next, claim, by_key)
		kfree(claim);
}
