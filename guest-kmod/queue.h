/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The private bytes behind a ring. The caller locks; @bytes may also be read without, as a hint. */
#ifndef XEN_CIRCUIT_QUEUE_H
#define XEN_CIRCUIT_QUEUE_H

#include <linux/list.h>
#include <linux/uio.h>

/* Each kind has a budget of its own, so stalled streams take no room from datagrams. */
enum queue_kind {
	QUEUE_STREAM_SEND,
	QUEUE_STREAM_RECEIVE,
	QUEUE_DATAGRAM_SEND,
	QUEUE_DATAGRAM_RECEIVE,
	QUEUE_KINDS
};

/* How far into its budget a queue may go, in quarters. */
enum queue_need {
	QUEUE_SPARE = 3, /* No program waits for it. */
	QUEUE_ORDINARY = 4,
	QUEUE_RESERVE = 6, /* The bytes have nowhere else to go. */
};

struct queue {
	struct list_head chunks;
	u32 bytes;
	u32 memory;
	enum queue_kind kind;
	atomic_long_t *peer; /* The memory of all queues of this kind that have the same peer, */
	atomic_long_t *group; /* and of all that are under the same memory limit, */
	unsigned long group_budget; /* of which they may take this much; 0 if there is none. */
};

void queue_init(struct queue *queue, enum queue_kind kind);
/* Until this is called, a queue shares with all that have no peer yet. */
void queue_set_peer(struct queue *queue, unsigned int domain);
/* The queue's writer is in the memory cgroup @id, which may hold @limit bytes; 0 for any number. */
void queue_set_group(struct queue *queue, unsigned int id, unsigned long limit);
/* Whether, with @more, its peer's queues would still leave as much free as they take. */
bool queue_affords(const struct queue *queue, size_t more, enum queue_need need);
/* The most that a writer should have in this queue. It falls as the budgets fill. */
u32 queue_allowance(const struct queue *queue);

/* Returns how much it took, or -ENOMEM or -EFAULT if nothing. */
ssize_t queue_append(struct queue *queue, struct iov_iter *from, size_t length, gfp_t gfp);
/* Makes @part an empty queue that counts where @queue does; and moves its bytes to the front. */
void queue_init_part(struct queue *part, const struct queue *queue);
void queue_prepend(struct queue *queue, struct queue *part);
size_t queue_peek(const struct queue *queue, size_t offset, struct iov_iter *to, size_t length);
/* The first bytes of a queue that is not empty. Cuts *@length down to what is contiguous. */
const u8 *queue_front(const struct queue *queue, u32 *length);
void queue_drop(struct queue *queue, size_t length);

#endif /* XEN_CIRCUIT_QUEUE_H */
