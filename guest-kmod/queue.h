/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The private bytes behind a ring. The caller locks; @bytes may also be read without, as a hint. */
#ifndef XEN_CIRCUIT_QUEUE_H
#define XEN_CIRCUIT_QUEUE_H

#include <linux/list.h>
#include <linux/uio.h>

struct queue {
	struct list_head chunks;
	u32 bytes;
	u32 memory;
	atomic_long_t *total; /* The memory of all queues in this direction, */
	atomic_long_t *share; /* and of those among them that have the same peer. */
};

void queue_init(struct queue *queue, atomic_long_t *total);
/* Until this is called, a queue shares with all that have no peer yet. */
void queue_set_share(struct queue *queue, atomic_long_t *share);
/* Whether, with @more, its peer's queues would still leave as much free as they take. */
bool queue_affords(const struct queue *queue, size_t more);
bool queue_affords_with_reserve(const struct queue *queue, size_t more);
/* Returns how much it took, or -ENOMEM or -EFAULT if nothing. */
ssize_t queue_append(struct queue *queue, struct iov_iter *from, size_t length, gfp_t gfp);
size_t queue_peek(const struct queue *queue, size_t offset, struct iov_iter *to, size_t length);
/* The first bytes of a queue that is not empty. Cuts *@length down to what is contiguous. */
const u8 *queue_front(const struct queue *queue, u32 *length);
void queue_drop(struct queue *queue, size_t length);

#endif /* XEN_CIRCUIT_QUEUE_H */
