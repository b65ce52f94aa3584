// SPDX-License-Identifier: GPL-2.0-or-later
#include <linux/mm.h>
#include <linux/slab.h>

#include "queue.h"

/* Each direction's queues may take this part of the guest's memory. */
#define QUEUE_MEMORY_DIVISOR 4

struct chunk {
	struct list_head node;
	u32 start;
	u32 end;
	u8 bytes[];
};

#define CHUNK_CAPACITY (PAGE_SIZE - sizeof(struct chunk))

void queue_init(struct queue *queue, atomic_long_t *total)
{
	static atomic_long_t peerless;

	*queue = (struct queue){.total = total, .share = &peerless};
	INIT_LIST_HEAD(&queue->chunks);
}

void queue_set_share(struct queue *queue, atomic_long_t *share)
{
	atomic_long_sub(queue->memory, queue->share);
	atomic_long_add(queue->memory, share);
	queue->share = share;
}

static unsigned long queue_budget(void)
{
	return totalram_pages() / QUEUE_MEMORY_DIVISOR * PAGE_SIZE;
}

static unsigned long queue_demand(const struct queue *queue, size_t more)
{
	return atomic_long_read(queue->total) + atomic_long_read(queue->share) + 2 * more;
}

bool queue_affords(const struct queue *queue, size_t more)
{
	return queue_demand(queue, more) <= queue_budget();
}

bool queue_affords_with_reserve(const struct queue *queue, size_t more)
{
	return queue_demand(queue, more) <= queue_budget() / 2 * 3;
}

static void queue_charge(struct queue *queue, long memory)
{
	queue->memory += memory;
	atomic_long_add(memory, queue->total);
	atomic_long_add(memory, queue->share);
}

static struct chunk *queue_tail_with_room(struct queue *queue, gfp_t gfp)
{
	struct chunk *chunk;

	if (!list_empty(&queue->chunks)) {
		chunk = list_last_entry(&queue->chunks, struct chunk, node);
		if (chunk->end < CHUNK_CAPACITY)
			return chunk;
	}
	chunk = kmalloc(PAGE_SIZE, gfp | __GFP_NOWARN);
	if (chunk) {
		chunk->start = chunk->end = 0;
		queue_charge(queue, PAGE_SIZE);
		list_add_tail(&chunk->node, &queue->chunks);
	}
	return chunk;
}

static void queue_free_chunk(struct queue *queue, struct chunk *chunk)
{
	queue_charge(queue, -(long)PAGE_SIZE);
	list_del(&chunk->node);
	kfree(chunk);
}

ssize_t queue_append(struct queue *queue, struct iov_iter *from, size_t length, gfp_t gfp)
{
	size_t done = 0;
	int error = 0;

	while (done < length && !error) {
		struct chunk *chunk = queue_tail_with_room(queue, gfp);
		size_t wanted, copied;

		if (!chunk) {
			error = -ENOMEM;
			break;
		}
		wanted = min(length - done, CHUNK_CAPACITY - chunk->end);
		copied = copy_from_iter(chunk->bytes + chunk->end, wanted, from);
		chunk->end += copied;
		done += copied;
		if (copied < wanted)
			error = -EFAULT;
		if (!chunk->end)
			queue_free_chunk(queue, chunk);
	}
	WRITE_ONCE(queue->bytes, queue->bytes + done);
	return done ? (ssize_t)done : error;
}

size_t queue_peek(const struct queue *queue, size_t offset, struct iov_iter *to, size_t length)
{
	const struct chunk *chunk;
	size_t done = 0;

	list_for_each_entry(chunk, &queue->chunks, node) {
		const size_t size = chunk->end - chunk->start;
		size_t wanted, copied;

		if (offset >= size) {
			offset -= size;
			continue;
		}
		wanted = min(length - done, size - offset);
		copied = copy_to_iter(chunk->bytes + chunk->start + offset, wanted, to);
		done += copied;
		offset = 0;
		if (copied < wanted || done == length)
			break;
	}
	return done;
}

const u8 *queue_front(const struct queue *queue, u32 *length)
{
	const struct chunk *chunk = list_first_entry(&queue->chunks, struct chunk, node);

	*length = min(*length, chunk->end - chunk->start);
	return chunk->bytes + chunk->start;
}

void queue_drop(struct queue *queue, size_t length)
{
	WRITE_ONCE(queue->bytes, queue->bytes - length);
	while (length) {
		struct chunk *chunk = list_first_entry(&queue->chunks, struct chunk, node);
		const size_t part = min_t(size_t, length, chunk->end - chunk->start);

		chunk->start += part;
		length -= part;
		if (chunk->start == chunk->end)
			queue_free_chunk(queue, chunk);
	}
}
