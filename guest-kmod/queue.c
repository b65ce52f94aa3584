// SPDX-License-Identifier: GPL-2.0-or-later
#include <linux/mm.h>
#include <linux/slab.h>

#include "queue.h"
#include "stats.h"

/* Xen hands out domain ids in turn, and Linux gives cgroups small ones, so few share a slot. */
#define QUEUE_SLOTS 1024
/* The queues that one cgroup fills may take this part of its limit. */
#define QUEUE_GROUP_DIVISOR 4
/* Once half of a budget is taken, a queue may have this part of the rest. */
#define QUEUE_SCARCE_DIVISOR 256

struct chunk {
	struct list_head node;
	u32 start;
	u32 end;
	u8 bytes[];
};

#define CHUNK_CAPACITY (PAGE_SIZE - sizeof(struct chunk))

static const struct {
	unsigned int memory_divisor; /* The part of the guest's memory that is its budget. */
	enum stat_index gauge;
} queue_kinds[QUEUE_KINDS] = {
	[QUEUE_STREAM_SEND] = {4, STAT_send_queue_bytes},
	[QUEUE_STREAM_RECEIVE] = {4, STAT_receive_queue_bytes},
	[QUEUE_DATAGRAM_SEND] = {16, STAT_send_queue_bytes},
	[QUEUE_DATAGRAM_RECEIVE] = {16, STAT_receive_queue_bytes},
};

/* What a peer has outlasts its links, which it can renew at will. */
static struct queue_memory {
	atomic_long_t total;
	atomic_long_t peerless;
	atomic_long_t peers[QUEUE_SLOTS];
} queue_memory[QUEUE_KINDS];
static atomic_long_t queue_groups[QUEUE_SLOTS];

void queue_init(struct queue *queue, enum queue_kind kind)
{
	*queue = (struct queue){.kind = kind, .peer = &queue_memory[kind].peerless};
	INIT_LIST_HEAD(&queue->chunks);
}

void queue_set_peer(struct queue *queue, unsigned int domain)
{
	atomic_long_sub(queue->memory, queue->peer);
	queue->peer = &queue_memory[queue->kind].peers[domain % QUEUE_SLOTS];
	atomic_long_add(queue->memory, queue->peer);
}

void queue_set_group(struct queue *queue, unsigned int id, unsigned long limit)
{
	atomic_long_t *group = limit ? &queue_groups[id % QUEUE_SLOTS] : NULL;

	WRITE_ONCE(queue->group_budget, limit / QUEUE_GROUP_DIVISOR);
	if (group == queue->group)
		return;
	if (queue->group)
		atomic_long_sub(queue->memory, queue->group);
	if (group)
		atomic_long_add(queue->memory, group);
	WRITE_ONCE(queue->group, group);
}

static unsigned long queue_budget(const struct queue *queue)
{
	return totalram_pages() / queue_kinds[queue->kind].memory_divisor * PAGE_SIZE;
}

static unsigned long queue_demand(const struct queue *queue)
{
	return atomic_long_read(&queue_memory[queue->kind].total) + atomic_long_read(queue->peer);
}

bool queue_affords(const struct queue *queue, size_t more, enum queue_need need)
{
	if (queue->group &&
	    atomic_long_read(queue->group) + more > queue->group_budget / QUEUE_ORDINARY * need)
		return false;
	return queue_demand(queue) + 2 * more <= queue_budget(queue) / QUEUE_ORDINARY * need;
}

static u32 queue_part_of(unsigned long budget, unsigned long taken)
{
	if (taken <= budget / 2)
		return S32_MAX;
	return min_t(unsigned long, (budget - min(budget, taken)) / QUEUE_SCARCE_DIVISOR, S32_MAX);
}

u32 queue_allowance(const struct queue *queue)
{
	const u32 most = queue_part_of(queue_budget(queue), queue_demand(queue));
	const atomic_long_t *group = READ_ONCE(queue->group);

	if (!group)
		return most;
	return min(most, queue_part_of(READ_ONCE(queue->group_budget), atomic_long_read(group)));
}

static void queue_charge(struct queue *queue, long memory)
{
	queue->memory += memory;
	atomic_long_add(memory, &stat_values[queue_kinds[queue->kind].gauge]);
	atomic_long_add(memory, &queue_memory[queue->kind].total);
	atomic_long_add(memory, queue->peer);
	if (queue->group)
		atomic_long_add(memory, queue->group);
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

void queue_init_part(struct queue *part, const struct queue *queue)
{
	*part = (struct queue){.kind = queue->kind, .peer = queue->peer, .group = queue->group};
	INIT_LIST_HEAD(&part->chunks);
}

void queue_prepend(struct queue *queue, struct queue *part)
{
	list_splice(&part->chunks, &queue->chunks);
	queue->memory += part->memory;
	WRITE_ONCE(queue->bytes, queue->bytes + part->bytes);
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
