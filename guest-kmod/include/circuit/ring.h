/* SPDX-License-Identifier: MIT */
/*
 * One end of a byte ring, for the module, the proxy and native tests alike.
 *
 * An end trusts only its struct circuit_ring, which is private. It loads the peer's position once
 * for each decision and checks it, and every offset is masked by a size that the peer cannot
 * change. The caller serialises the calls on one end.
 */
#ifndef CIRCUIT_RING_H
#define CIRCUIT_RING_H

#include "abi.h"
#include "atomic.h"

/* @size is a power of two. The bytes are at @flat or, if that is null, in @pages. */
struct circuit_buffer {
	__u8 *flat;
	__u8 *const *pages;
	__u32 size;
};

struct circuit_ring {
	struct circuit_direction *shared;
	struct circuit_buffer buffer;
	struct circuit_buffer
		next; /* A reader's: where the writer may move to; size 0 if nowhere. */
	__u32 position; /* Written or consumed, whichever this end does. */
	__u32 generation;
};

/* The address of stream position @at. Cuts *@length down to what is contiguous from there. */
static inline __u8 *circuit_buffer_at(const struct circuit_buffer *buffer, __u32 at, __u32 *length)
{
	const __u32 offset = at & (buffer->size - 1);
	const __u32 in_page = offset % CIRCUIT_PAGE_SIZE;
	const __u32 run = buffer->flat ? buffer->size - offset : CIRCUIT_PAGE_SIZE - in_page;

	if (*length > run)
		*length = run;
	if (buffer->flat)
		return buffer->flat + offset;
	return buffer->pages[offset / CIRCUIT_PAGE_SIZE] + in_page;
}

static inline void circuit_buffer_put(const struct circuit_buffer *buffer, __u32 at,
				      const void *from, __u32 length)
{
	__u32 done, run;

	for (done = 0; done < length; done += run) {
		__u8 *to;

		run = length - done;
		to = circuit_buffer_at(buffer, at + done, &run);
		memcpy(to, (const __u8 *)from + done, run);
	}
}

static inline void circuit_buffer_get(const struct circuit_buffer *buffer, __u32 at, void *to,
				      __u32 length)
{
	__u32 done, run;

	for (done = 0; done < length; done += run) {
		const __u8 *from;

		run = length - done;
		from = circuit_buffer_at(buffer, at + done, &run);
		memcpy((__u8 *)to + done, from, run);
	}
	/* Keeps the compiler from reading the shared bytes again in place of the copy. */
	__asm__ __volatile__("" : : : "memory");
}

static inline bool circuit_position_reached(__u32 position, __u32 mark)
{
	return (__s32)(position - mark) >= 0;
}

/* Returns true if the peer has already moved that far, in which case it may not ring. */
static inline bool circuit_wake_arm(struct circuit_wake *wake, const __u32 *peer_position, __u32 at)
{
	circuit_store(&wake->at, at);
	circuit_store(&wake->armed, 1U);
	/* Pairs with the fence in circuit_wake_due(): one side sees the other's store. */
	circuit_fence();
	return circuit_position_reached(circuit_load(peer_position), at);
}

static inline bool circuit_wake_due(struct circuit_wake *wake, __u32 position)
{
	/* Pairs with the fence in circuit_wake_arm(). */
	circuit_fence();
	return circuit_load(&wake->armed) &&
	       circuit_position_reached(position, circuit_load(&wake->at)) &&
	       circuit_exchange(&wake->armed, 0U);
}

/* ---- The writer ---- */

/* Bytes that the reader has yet to take, or -1 if its position is impossible. */
static inline __s32 circuit_ring_unread(const struct circuit_ring *ring)
{
	/* Pairs with the store in circuit_ring_consume(): the reader is done with those bytes. */
	const __u32 untrusted = ring->position - circuit_load(&ring->shared->consumed);

	return untrusted <= ring->buffer.size ? (__s32)untrusted : -1;
}

/* Hands over @length bytes at the writer's position. Returns true if the bell must be rung. */
static inline bool circuit_ring_publish(struct circuit_ring *ring, __u32 length)
{
	ring->position += length;
	/* Pairs with the load in circuit_ring_readable(). */
	circuit_store(&ring->shared->written, ring->position);
	return circuit_wake_due(&ring->shared->reader_wake, ring->position);
}

/* Asks for the bell once at most @unread bytes are left. Returns true if that is so already. */
static inline bool circuit_ring_await_room(struct circuit_ring *ring, __u32 unread)
{
	return circuit_wake_arm(&ring->shared->writer_wake, &ring->shared->consumed,
				ring->position - unread);
}

/* Adds CIRCUIT_STREAM_ flags. The caller rings the bell, asked or not. */
static inline void circuit_ring_flag(struct circuit_ring *ring, __u32 flags)
{
	/* Pairs with the load in circuit_ring_finished(). */
	circuit_store(&ring->shared->flags, circuit_load(&ring->shared->flags) | flags);
}

/* Marks the @count-th urgent byte, before it is published. The caller rings the bell. */
static inline void circuit_ring_mark_urgent(struct circuit_ring *ring, __u32 count, __u32 at)
{
	circuit_store(&ring->shared->urgent, (__u64)count << 32 | at);
}

/*
 * Moves the stream to @to, which the reader must already expect. The unread bytes are copied to the
 * same positions there, so the reader never needs two rings. Returns false if they do not fit.
 */
static inline bool circuit_ring_move(struct circuit_ring *ring, const struct circuit_buffer *to)
{
	const __s32 unread = circuit_ring_unread(ring);
	__u32 at, run;

	if (unread < 0 || (__u32)unread > to->size)
		return false;
	for (at = ring->position - (__u32)unread; at != ring->position; at += run) {
		const __u8 *from;

		run = ring->position - at;
		from = circuit_buffer_at(&ring->buffer, at, &run);
		circuit_buffer_put(to, at, from, run);
	}
	ring->buffer = *to;
	ring->generation++;
	/* Pairs with the load in circuit_ring_readable(). */
	circuit_store(&ring->shared->generation, ring->generation);
	return true;
}

/* Unpublishes the last @length bytes. Only while the reader holds still: CIRCUIT_RING_RECALL. */
static inline void circuit_ring_take_back(struct circuit_ring *ring, __u32 length)
{
	ring->position -= length;
	circuit_store(&ring->shared->written, ring->position);
}

/* ---- The reader ---- */

/* Lets the writer move to @next. circuit_ring_readable() follows it, and clears ring->next.size. */
static inline void circuit_ring_expect(struct circuit_ring *ring, const struct circuit_buffer *next)
{
	ring->next = *next;
}

/* Bytes waiting in ring->buffer, or -1 if the writer's position or generation is impossible. */
static inline __s32 circuit_ring_readable(struct circuit_ring *ring)
{
	/* In this order: whoever sees bytes that were written after a move also sees the move. */
	const __u32 untrusted = circuit_load(&ring->shared->written) - ring->position;
	const __u32 untrusted_generation = circuit_load(&ring->shared->generation);

	if (untrusted_generation != ring->generation) {
		if (untrusted_generation != ring->generation + 1 || !ring->next.size)
			return -1;
		ring->buffer = ring->next;
		ring->next.size = 0;
		ring->generation++;
	}
	return untrusted <= ring->buffer.size ? (__s32)untrusted : -1;
}

/* An unchecked count that changes nothing: good for deciding whom to wake, never for copying. */
static inline __u32 circuit_ring_readable_hint(const struct circuit_ring *ring)
{
	return circuit_load(&ring->shared->written) - ring->position;
}

/* Ask this first: the stream has ended if it is true and nothing is readable afterwards. */
static inline bool circuit_ring_finished(const struct circuit_ring *ring)
{
	return (circuit_load(&ring->shared->flags) & CIRCUIT_STREAM_FINISHED) != 0;
}

/* The count of urgent bytes, and in *@at where the latest is. Ask after circuit_ring_readable(). */
static inline __u32 circuit_ring_urgent(const struct circuit_ring *ring, __u32 *at)
{
	const __u64 untrusted = circuit_load(&ring->shared->urgent);

	*at = (__u32)untrusted;
	return (__u32)(untrusted >> 32);
}

/* Gives @length bytes back to the writer. Returns true if the bell must be rung. */
static inline bool circuit_ring_consume(struct circuit_ring *ring, __u32 length)
{
	ring->position += length;
	/* Pairs with the load in circuit_ring_unread(). */
	circuit_store(&ring->shared->consumed, ring->position);
	return circuit_wake_due(&ring->shared->writer_wake, ring->position);
}

/* Asks for the bell once @length bytes are readable. Returns true if they are already. */
static inline bool circuit_ring_await_data(struct circuit_ring *ring, __u32 length)
{
	return circuit_wake_arm(&ring->shared->reader_wake, &ring->shared->written,
				ring->position + length);
}

#endif /* CIRCUIT_RING_H */
