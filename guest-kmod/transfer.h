/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * Moving bytes through a circuit: the only code that touches its rings' contents. Each direction
 * is its ring and the private queue behind it, seen as one stream.
 */
#ifndef XEN_CIRCUIT_TRANSFER_H
#define XEN_CIRCUIT_TRANSFER_H

#include "area.h"
#include "circuit.h"

/* What a writer gets out before anyone reads: as in TCP, its own buffer and the reader's. */
#define TRANSFER_PEER_BUFFER (128U << 10)
#define TRANSFER_DEFAULT_BUFFER (2 * TRANSFER_PEER_BUFFER)

static inline struct circuit_control *transfer_control(const struct area *base)
{
	return (struct circuit_control *)base->addresses[0];
}

/*
 * Whether the peer has written to @in or read from @out since *@progress was noted. A peer that
 * rings without doing either has its events held back.
 */
bool transfer_peer_advanced(const struct circuit_ring *in, const struct circuit_ring *out,
			    u32 *progress);

/* ---- Under the data lock ---- */

/* Takes on the positions that a view's process has moved to. The calls below do so themselves. */
void transfer_catch_up(struct circuit *circuit);

/* How much transfer_stage() takes now. */
u32 transfer_room(struct circuit *circuit);
/* Whether it takes all of a message. One always fits behind the ring, if memory allows. */
bool transfer_takes_whole(struct circuit *circuit, u32 length);
/* Returns how much it took, or an error if nothing. The peer sees it after transfer_publish(). */
ssize_t transfer_stage(struct circuit *circuit, struct iov_iter *from, u32 length, gfp_t gfp);
/* With @urgent, the last byte that was staged is urgent. */
void transfer_publish(struct circuit *circuit, bool urgent);
/* The same when more is about to follow, which is to wake the reader. Under the mutex. */
void transfer_publish_quietly(struct circuit *circuit);

/* The bytes that can be read now. The calls below stay within the last result. */
u32 transfer_available(struct circuit *circuit);
/* Returns how much it copied, which is less only on a fault. */
u32 transfer_peek(struct circuit *circuit, u32 offset, struct iov_iter *to, u32 length);
void transfer_consume(struct circuit *circuit, u32 length);
/* Empties the ring into the private queue, so that more can arrive. Returns true if it did. */
bool transfer_gather(struct circuit *circuit, gfp_t gfp);

/* ---- Under either lock. Without the data lock, the counts are hints. ---- */

/* The rings with this end's latest positions, which a view's process may have moved. */
static inline struct circuit_ring transfer_sending(const struct circuit *circuit)
{
	struct circuit_ring ring = circuit->tx.ring;

	if (unlikely(circuit->view))
		ring.position = circuit_load(&ring.shared->written);
	return ring;
}

static inline struct circuit_ring transfer_receiving(const struct circuit *circuit)
{
	struct circuit_ring ring = circuit->rx.ring;

	if (unlikely(circuit->view))
		ring.position = circuit_load(&ring.shared->consumed);
	return ring;
}

/* The most that ring and queue hold together. A large ring leaves the queue unused. */
u32 transfer_capacity(const struct circuit *circuit);
/* What TCP would not have had acknowledged: the bytes that do not fit the reader's buffer. */
u32 transfer_undelivered(const struct circuit *circuit);
u32 transfer_available_hint(const struct circuit *circuit);
/* Changes whenever bytes arrive. */
u32 transfer_arrived(const struct circuit *circuit);
bool transfer_peer_finished(const struct circuit *circuit);
/* The count of the peer's urgent bytes, and in *@at the position of the latest. */
u32 transfer_urgent(const struct circuit *circuit, u32 *at);

/* Asks for a bell with the peer's next bytes. Look for them again afterwards. */
void transfer_await_data(struct circuit *circuit);
/* Takes that back, for a reader that polls. */
void transfer_forgo_bell(struct circuit *circuit);

/* ---- Under circuit->lock ---- */
/* Whether writing is worth while. */
bool transfer_has_room(const struct circuit *circuit);
/* The same; if not, changed() is called when it may be. */
bool transfer_await_room(struct circuit *circuit);
/* Likewise, until nothing is undelivered. */
bool transfer_await_delivery(struct circuit *circuit);

/* ---- For the service, under circuit->mutex ---- */

struct circuit_buffer transfer_buffer(const struct circuit *circuit,
				      const struct circuit_half *half, const struct area *area);
void transfer_attach(struct circuit *circuit, struct area *base);
/* Does what the queues and the user's requests need. Returns true if queued bytes left. */
bool transfer_serve(struct circuit *circuit);
/*
 * These empty a stream's ring for a recall, if memory allows. The first, as the reader, returns
 * true if it did. It then rings no bell, so that the writer wakes to the message and moves before
 * it writes. The second, as the writer, needs a reader that holds still.
 */
bool transfer_vacate(struct circuit *circuit);
void transfer_take_back(struct circuit *circuit);
/* Returns false while a private queue holds bytes that must pass through a ring first. */
bool transfer_begin_view(struct circuit *circuit, struct view *view,
			 struct circuit_view_status *status);
void transfer_end_view(struct circuit *circuit);
bool transfer_can_let_go(struct circuit *circuit);
/* Saves what is unread. Returns @error, or the reset that a loss on either side makes of it. */
int transfer_let_go(struct circuit *circuit, int error);

#endif /* XEN_CIRCUIT_TRANSFER_H */
