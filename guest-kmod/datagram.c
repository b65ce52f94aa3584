// SPDX-License-Identifier: GPL-2.0-or-later
#include <linux/in.h>

#include "config.h"
#include "datagram.h"
#include "link.h"
#include "stats.h"
#include "transfer.h"

#define DATAGRAMS_PER_TURN 64
#define DATAGRAMS_RETURNED 8

struct frame {
	struct circuit *circuit;
	u32 at; /* Of its header. */
	struct circuit_datagram header;
	struct sk_buff **held; /* As in struct packet. */
};

static bool datagram_stage(struct circuit *circuit, const void *bytes, u32 length)
{
	const struct kvec vector = {(void *)bytes, length};
	struct iov_iter from;

	iov_iter_kvec(&from, ITER_SOURCE, &vector, 1, length);
	return !length || transfer_stage(circuit, &from, length, GFP_ATOMIC) == length;
}

static bool datagram_stage_payload(struct circuit *circuit, struct sk_buff *skb, u32 offset,
				   u32 length)
{
	struct skb_seq_state state;
	const u8 *bytes;
	u32 done, run;

	skb_prepare_seq_read(skb, offset, offset + length, &state);
	for (done = 0; done < length; done += run) {
		run = min(skb_seq_read(done, &bytes, &state), length - done);
		if (!run || !datagram_stage(circuit, bytes, run))
			break;
	}
	skb_abort_seq_read(&state);
	return done == length;
}

void datagram_send(struct circuit *circuit, const struct packet *packet, struct sk_buff *skb,
		   u32 offset, u32 length, int error)
{
	static const u8 padding[8];
	const struct circuit_datagram header = {
		.length = length,
		.kind = error ? CIRCUIT_DATAGRAM_ERROR : CIRCUIT_DATAGRAM_DATA,
		.tos = packet->tos,
		.ttl = packet->ttl,
		.error = error,
		.peer = packet->destination,
	};

	if (length > CIRCUIT_DATAGRAM_MAX || circuit_has_ended(circuit) || circuit->tx.finished ||
	    READ_ONCE(circuit->fault) ||
	    !transfer_takes_whole(circuit, CIRCUIT_FRAME_SIZE(length))) {
		stat_add(datagrams_dropped, 1);
		return;
	}
	if (datagram_stage(circuit, &header, sizeof(header)) &&
	    datagram_stage_payload(circuit, skb, offset, length) &&
	    datagram_stage(circuit, padding, -length % 8)) {
		transfer_publish(circuit, false);
		stat_add(datagrams_sent, 1);
		return;
	}
	/* No frame can follow half of one. */
	stat_add(datagrams_dropped, 1);
	circuit_fail(circuit, ENOBUFS);
}

static void frame_copy(const struct frame *frame, bool unsent, u32 offset, void *to, u32 length)
{
	const struct kvec vector = {to, length};
	struct iov_iter iterator;

	iov_iter_kvec(&iterator, ITER_DEST, &vector, 1, length);
	if (unsent)
		queue_peek(&frame->circuit->tx.queue, frame->at + offset, &iterator, length);
	else
		transfer_peek(frame->circuit, frame->at + offset, &iterator, length);
}

static void frame_fill_received(void *frame, u32 offset, void *to, u32 length)
{
	frame_copy(frame, false, sizeof(struct circuit_datagram) + offset, to, length);
}

static void frame_fill_unsent(void *frame, u32 offset, void *to, u32 length)
{
	frame_copy(frame, true, sizeof(struct circuit_datagram) + offset, to, length);
}

/* The packet that this end would send to the frame's peer. */
static struct packet frame_outgoing(const struct frame *frame)
{
	return (struct packet){
		.source = frame->circuit->local,
		.destination =
			frame->circuit->outside ? frame->header.peer : frame->circuit->remote,
		.protocol = IPPROTO_UDP,
		.tos = frame->header.tos,
		.ttl = frame->header.ttl,
		.held = frame->held,
	};
}

static bool frame_deliver(struct frame *frame)
{
	const struct circuit_datagram *header = &frame->header;
	const struct circuit *circuit = frame->circuit;
	struct packet packet = frame_outgoing(frame);

	/* The proxy speaks for the outside alone. */
	if (circuit->outside &&
	    (config_in_vm_range(&header->peer) || link_forges(circuit->link, &header->peer)))
		return false;
	/* The proxy fragments for us, and a smaller path MTU would only make our own stack do so.
	 */
	if (header->kind == CIRCUIT_DATAGRAM_ERROR)
		return header->error == EMSGSIZE ||
		       packet_deliver_error(&packet, circuit->loopback, header->error,
					    header->length, frame_fill_received, frame);
	swap(packet.source, packet.destination);
	return header->kind == CIRCUIT_DATAGRAM_DATA &&
	       packet_deliver_datagram(&packet, circuit->loopback, header->length,
				       frame_fill_received, frame);
}

/* Reads the next frame's header, if that is among the @available bytes. Returns the bytes needed.
 */
static u32 frame_load(struct frame *frame, u32 available)
{
	if (available < sizeof(frame->header))
		return sizeof(frame->header);
	frame_copy(frame, false, 0, &frame->header, sizeof(frame->header));
	/* From here on only the copy counts. */
	barrier();
	return CIRCUIT_FRAME_SIZE(frame->header.length);
}

static bool datagram_has_come(struct circuit *circuit)
{
	const u32 available = transfer_available(circuit);
	struct frame frame = {.circuit = circuit};

	return available >= frame_load(&frame, available);
}

bool datagram_await(struct circuit *circuit)
{
	if (datagram_has_come(circuit))
		return true;
	transfer_await_data(circuit);
	return datagram_has_come(circuit);
}

static void frame_pass_on(struct frame *frame, u32 size)
{
	if (frame_deliver(frame))
		stat_add(datagrams_received, 1);
	else
		stat_add(datagrams_dropped, 1);
	transfer_consume(frame->circuit, size);
}

struct sk_buff *datagram_take(struct circuit *circuit)
{
	struct sk_buff *skb = NULL;
	struct frame frame = {.circuit = circuit, .held = &skb};
	const u32 available = transfer_available(circuit);
	const u32 size = frame_load(&frame, available);

	if (available >= size)
		frame_pass_on(&frame, size);
	return skb;
}

bool datagram_receive(struct circuit *circuit)
{
	struct frame frame = {.circuit = circuit};
	int turn;

	for (turn = 0; turn < DATAGRAMS_PER_TURN; turn++) {
		const u32 available = transfer_available(circuit);
		const u32 size = frame_load(&frame, available);

		if (available >= size) {
			frame_pass_on(&frame, size);
			continue;
		}
		/* The rest of a frame may be waiting for room in the ring. */
		if (available && !transfer_gather(circuit, GFP_ATOMIC))
			circuit_fail(circuit, ENOBUFS);
		transfer_await_data(circuit);
		if (READ_ONCE(circuit->fault) || transfer_available(circuit) == available)
			return false;
	}
	return true;
}

void datagram_return_unsent(struct circuit *circuit, int error)
{
	const u32 queued = circuit->tx.queue.bytes;
	struct frame frame = {.circuit = circuit};
	int i;

	for (i = 0; i < DATAGRAMS_RETURNED && frame.at + sizeof(frame.header) <= queued; i++) {
		struct packet packet;

		frame_copy(&frame, true, 0, &frame.header, sizeof(frame.header));
		if (frame.at + CIRCUIT_FRAME_SIZE(frame.header.length) > queued)
			break;
		packet = frame_outgoing(&frame);
		packet_deliver_error(&packet, circuit->loopback, error, frame.header.length,
				     frame_fill_unsent, &frame);
		frame.at += CIRCUIT_FRAME_SIZE(frame.header.length);
	}
}
