/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Whole messages that wait in private memory, to be sent or to be handled. The caller locks. */
#ifndef XEN_CIRCUIT_PARCEL_H
#define XEN_CIRCUIT_PARCEL_H

#include <circuit/message.h>
#include <circuit/ring.h>
#include <linux/list.h>

#define MESSAGE_HEADER(kind, variable)                                                             \
	{                                                                                          \
		.type = CIRCUIT_MSG_##kind, .length = sizeof(variable)                             \
	}

/* Room for the longest message. */
union message_buffer {
	union circuit_message message;
	u8 bytes[CIRCUIT_MESSAGE_MAX];
};

/*
 * Copies the message at @at out of a ring that holds @pending bytes from there, and checks the
 * copy. Returns its length, 0 if it is not all there, or -EPROTO.
 */
int message_load(const struct circuit_buffer *ring, u32 at, u32 pending,
		 union message_buffer *buffer);

struct parcel {
	struct list_head node;
	u64 bytes[];
};

struct parcel_list {
	struct list_head parcels;
	size_t bytes;
};

static inline const union circuit_message *parcel_message(const struct parcel *parcel)
{
	return (const union circuit_message *)parcel->bytes;
}

/* @message starts with a struct circuit_header. */
struct parcel *parcel_new(const void *message);

void parcel_list_init(struct parcel_list *list);
void parcel_list_add(struct parcel_list *list, struct parcel *parcel);
/* The caller frees the result, if any, with kfree(). */
struct parcel *parcel_list_take(struct parcel_list *list);
void parcel_list_clear(struct parcel_list *list);

/* Returns false if the ring has no room for all of @message. */
typedef bool (*parcel_put_fn)(void *context, const struct circuit_header *message);

/* Puts @message behind those that wait. Fails if that would be more than @limit bytes of them. */
int parcel_list_send(struct parcel_list *list, size_t limit, const struct circuit_header *message,
		     parcel_put_fn put, void *context);
/* Returns true if it put any. */
bool parcel_list_flush(struct parcel_list *list, parcel_put_fn put, void *context);

#endif /* XEN_CIRCUIT_PARCEL_H */
