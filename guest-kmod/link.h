/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * A link to one other domain: the event channel, the bells and the messages of all our circuits
 * with it. Links are made, found and dropped only in the dispatch workqueue.
 */
#ifndef XEN_CIRCUIT_LINK_H
#define XEN_CIRCUIT_LINK_H

#include <circuit/bell.h>
#include <linux/kref.h>
#include <linux/timer.h>
#include <linux/xarray.h>

#include "channel.h"
#include "parcel.h"

struct circuit;

enum link_fault {
	LINK_SOUND,
	LINK_EXHAUSTED,
	LINK_VIOLATED
};

/* Work that the peer makes us do. Each kind has a token bucket, which starts empty. */
enum link_work {
	LINK_MESSAGES,
	LINK_PAGES, /* Of large rings, granted or mapped. */
	LINK_WORK_KINDS
};

/* Ordinary use earns more than it needs: a circuit, all that it takes to grow both rings fully. */
#define LINK_MESSAGES_PER_CIRCUIT 32
#define LINK_MESSAGES_PER_MOVE 8
#define LINK_PAGES_PER_CIRCUIT (4 * CIRCUIT_RING_MAX_PAGES)
#define LINK_PAGES_PER_PAGE_CARRIED 2
/* What it costs to ask for a ring again straight after a refusal. */
#define LINK_MESSAGES_PER_INSISTENCE 128

struct link_pace {
	spinlock_t lock;
	long tokens[LINK_WORK_KINDS];
	unsigned long filled_at;
	struct timer_list timer; /* Ends a pause of the messages. */
};

struct link {
	struct list_head node;
	struct kref refs;
	u64 id;
	u64 nonce;
	domid_t domain;
	bool to_proxy;
	bool local; /* Both ends are in this guest, and the operator does not know of it. */

	/* Set under both locks. From then on nobody touches the shared pages or the channel. */
	bool down;
	enum link_fault fault; /* Asks @work to take the link down. */
	struct area *area;
	struct channel channel;
	/* The tasklet's own. */
	bool heard; /* This event brought news. */
	unsigned int flows_heard;
	int credit; /* For bells that bring no news. */
	u32 progress;
	atomic_t stray_bells; /* Excused, since they may have crossed our closes. */

	spinlock_t bell_lock;
	struct circuit_bells our_bells;
	struct circuit_bells their_bells;

	struct mutex send_mutex;
	struct circuit_ring out;
	struct parcel_list outbox;
	unsigned long probed_at;
	u32 probe_mark;

	struct work_struct work;
	struct circuit_ring in;
	bool stalled; /* The next message answers a call whose ROUTE has yet to come. */
	struct link_pace pace;

	struct xarray circuits_by_id;
	struct xarray circuits_by_bell;
	atomic_t incoming_flows;
	atomic_t viewed_pages;
};

/* ---- In the dispatch workqueue ---- */

struct link *link_find(u64 id);
/* Fills in the rest of @message, for the other end. */
struct link *link_create(struct circuit_msg_link *message);
struct link *link_attach(const struct circuit_msg_link *untrusted);
void link_drop(struct link *link);
/* Handles the messages that are in the ring now, and no later ones. */
void link_receive_rest(struct link *link);

/* Whether the peer is a proxy in a network VM that passes someone off as this guest itself. */
bool link_forges(const struct link *link, const struct circuit_endpoint *source);

void link_on_create(const struct circuit_msg_link *message);
void link_on_attach(const struct circuit_msg_link *message);
void link_on_down(u64 id);
void link_drop_introduced(void);
void link_resume_stalled(void);

/* Gives the circuit its link, id and bell. */
int link_add_circuit(struct link *link, struct circuit *circuit, u64 id);
/* With a reference. */
struct circuit *link_get_circuit(struct link *link, u64 id);
void link_kill_circuit(u64 id);
void link_visit_circuits(struct link *link, void (*visit)(struct circuit *circuit));
/* These two leave out the local links. */
void link_for_each(void (*visit)(struct link *link));
void link_for_each_circuit(void (*visit)(struct circuit *circuit));

/* ---- In any process context ---- */

void link_remove_circuit(struct link *link, struct circuit *circuit);
void link_pace_init(struct link *link);
/* Work that has been done already is earned as a negative amount. */
void link_pace_earn(struct link *link, enum link_work work, long amount);
/* Returns false, and spends nothing, while the peer is in debt. */
bool link_pace_spend(struct link *link, enum link_work work, long amount);
/* A message that cannot be sent takes the link down, so callers have no error to handle. */
void link_send(struct link *link, const struct circuit_header *message);
void link_send_close(struct link *link, u64 id, int error);
/* Asks the peer for a sign of life. The result is for link_probe_answered(). */
u32 link_probe(struct link *link);
bool link_probe_answered(struct link *link, u32 mark);
void link_drop_all(void);

/* ---- In any context but a hard interrupt ---- */

void link_ring(struct link *link, u32 bell);
void link_schedule(struct link *link);
void link_put(struct link *link);

static inline bool link_is_down(const struct link *link)
{
	return READ_ONCE(link->down);
}

/* The link's work item. */
void link_exchange_messages(struct work_struct *work);

#endif /* XEN_CIRCUIT_LINK_H */
