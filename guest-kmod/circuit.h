/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * One circuit, whatever it carries.
 *
 *   caller:  NEW -> CALLING --+
 *                             +-> (mapper: ANSWERED) -> OPEN -> (owner: CLOSING) -> DONE
 *   callee:  OFFERED ---------+
 *
 * Any state can go straight to DONE. Only the circuit's service changes the state; everyone else
 * leaves a request or a message and schedules it.
 *
 * Locks, outermost first: the socket's, circuit->mutex, the table of calls, link->send_mutex,
 * circuit->lock, link->bell_lock.
 *
 * The service changes the state, the rings and the queues under both @mutex and @lock, so either
 * keeps the shared memory in place. That lets a stream copy to user space under @mutex alone, and
 * datagrams move in softirq context under @lock alone: each is that circuit's "data lock".
 */
#ifndef XEN_CIRCUIT_CIRCUIT_H
#define XEN_CIRCUIT_CIRCUIT_H

#include <circuit/ring.h>
#include <linux/kref.h>
#include <linux/timer.h>
#include <linux/workqueue.h>

#include "parcel.h"
#include "queue.h"

struct circuit;
struct circuit_view_status;
struct view;

enum circuit_state {
	CIRCUIT_NEW,
	CIRCUIT_CALLING,
	CIRCUIT_OFFERED,
	CIRCUIT_ANSWERED,
	CIRCUIT_OPEN,
	CIRCUIT_CLOSING,
	CIRCUIT_DONE,
};

/* The last of the four resize messages that this end sent, while it waits for the next. */
enum resize_step {
	RESIZE_IDLE,
	RESIZE_OFFERED,
	RESIZE_MAPPED,
	RESIZE_COMMITTED
};

struct circuit_half {
	struct circuit_ring ring;
	struct queue queue;
	u64 total; /* Bytes that the user has given or taken. */
	bool finished; /* Sending: the flag is set. Receiving: it was, when we let go of the ring.
			*/

	struct area *area; /* NULL for the base ring. */
	struct area *spare; /* During a resize, the one of the two that is not in use. */
	enum resize_step step;
	bool recalled; /* The last offer of the base ring had CIRCUIT_RING_RECALL. */
	u32 total_earned; /* As much of @total as has counted toward the link's pace. */
	unsigned long refused_at; /* When a larger ring was last refused for the rate. */
	u32 checked_at; /* The position at the last check for idleness. */
};

/* What the user of a circuit, a stream or a flow, provides. */
struct circuit_ops {
	/* Anything may have changed. Under @lock. */
	void (*changed)(struct circuit *circuit);
	/* Optional: its turn in each service while OPEN. Under @mutex. */
	void (*serve)(struct circuit *circuit);
	/* Optional: nothing more will be sent or arrive. Once, under @mutex. */
	void (*ended)(struct circuit *circuit);
};

struct circuit {
	struct rcu_head rcu;
	struct kref refs; /* The user's, one until DONE, and one while @work is queued. */
	const struct circuit_ops *ops;
	struct mutex mutex;
	spinlock_t lock;
	struct work_struct work;
	struct timer_list timer;

	/* Fixed before the circuit is visible. */
	struct circuit_endpoint local;
	struct circuit_endpoint remote;
	u64 cookie;
	u8 protocol;
	bool caller;
	bool outside;
	bool loopback;

	/* Fixed once there is a link. */
	struct hlist_node call_node;
	struct link *link;
	u64 id;
	u32 bell;
	enum circuit_side side;

	/* Requests to the service, under @lock. */
	struct parcel_list inbox;
	struct circuit_options options;
	bool options_changed;
	bool accepted;
	bool finish_wanted;
	bool orphan; /* The user has gone. */
	int orphan_error;
	int fault;
	bool violated;
	u32 receive_wanted; /* The user waits for this many bytes at once. */
	u32 send_limit; /* The most unread bytes that the user wants; 0 if it does not say. */

	enum circuit_state state;
	bool connected; /* It got as far as ANSWERED or OPEN. */
	int error; /* Why it ended, or 0 if in good order. */
	bool reported; /* To the operator, as closed. */
	bool peer_closed;
	bool given_up; /* By its caller, before it opened. */
	int peer_error;
	u32 peer_bell;
	unsigned long deadline; /* Of the set-up, or of an orphan's last progress. */
	unsigned long operator_deadline;
	bool draining;
	u8 unanswered_wants;
	unsigned long grow_after;
	u32 measured_from; /* The sending position, and the time, from which its pace counts. */
	unsigned long measured_since;
	bool dozing; /* It has a stalled ring, which it keeps while there are pages to spare. */
	unsigned long shrink_after;
	unsigned long shrink_interval;

	u32 progress; /* The peer's, at its last bell. */
	bool heard_early, heard_finish;

	struct area *base;
	struct circuit_half tx;
	struct circuit_half rx;
	/* While a process has the rings, which it can only while OPEN. Set under both locks. */
	struct view *view;
	struct circuit_view_status *view_status;
	bool was_viewed; /* So nonsense in the control area need not be the peer's doing. */
	u32 staged; /* In the sending ring, not yet published. */
	bool quiet; /* Bytes have been published with no look at whether the reader sleeps. */
	u32 urgent_sent;
	u32 urgent_sent_at;
	bool urgent_unmarked;
	u32 urgent_received; /* Both as they were when we let go of the ring. */
	u32 urgent_received_at;
};

/* @circuit is the first member of a zeroed object from kmalloc(), which its last put frees. */
void circuit_init(struct circuit *circuit, const struct circuit_ops *ops, u8 protocol);

/* ---- In any context but a hard interrupt ---- */

static inline void circuit_get(struct circuit *circuit)
{
	kref_get(&circuit->refs);
}

static inline bool circuit_try_get(struct circuit *circuit)
{
	return kref_get_unless_zero(&circuit->refs);
}

void circuit_put(struct circuit *circuit);
void circuit_schedule(struct circuit *circuit);
/* Resets the circuit at both ends. These two work with or without its locks. */
void circuit_fail(struct circuit *circuit, int error);
void circuit_violated(struct circuit *circuit, const char *what);
/*
 * The user is done. What it wrote is still delivered; with @error, a reset follows. The caller then
 * serves or schedules the circuit, and puts its reference.
 */
void circuit_close(struct circuit *circuit, int error);
/* In the tasklet. With @later, the service does the work. Returns true if the bell had a cause. */
bool circuit_hear_bell(struct circuit *circuit, bool later);

static inline struct link *circuit_link(const struct circuit *circuit)
{
	/* Pairs with link_add_circuit(). */
	return smp_load_acquire(&circuit->link);
}

static inline bool circuit_has_ended(const struct circuit *circuit)
{
	return READ_ONCE(circuit->state) >= CIRCUIT_CLOSING;
}

/* ---- In process context ---- */

/* Serves it at once if it is not busy, which saves a switch of tasks; else schedules it. */
void circuit_serve(struct circuit *circuit);
void circuit_deliver(struct circuit *circuit, const union circuit_message *message);
void circuit_report_usage(struct circuit *circuit);

/* ---- For the parts of the service, under @mutex ---- */

void circuit_set_state(struct circuit *circuit, enum circuit_state state);
/* Ends it now. @error is what our user sees, and the peer sees a reset unless that is 0. */
void circuit_end(struct circuit *circuit, int error);
/* Returns true if @when has come; else sees to it that the service runs then. */
bool circuit_due(struct circuit *circuit, unsigned long when);
/* An error that a peer or the operator named, if a socket can have it; else @otherwise. */
int circuit_checked_error(u32 untrusted, int otherwise);

#endif /* XEN_CIRCUIT_CIRCUIT_H */
