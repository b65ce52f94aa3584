// SPDX-License-Identifier: GPL-2.0-or-later
#include <linux/slab.h>

#include "parcel.h"

int message_load(const struct circuit_buffer *ring, u32 at, u32 pending,
		 union message_buffer *buffer)
{
	const struct circuit_header *header = &buffer->message.header;

	if (pending < sizeof(*header))
		return 0;
	circuit_buffer_get(ring, at, buffer->bytes, sizeof(*header));
	if (!circuit_header_valid(header))
		return -EPROTO;
	if (pending < header->length)
		return 0;
	circuit_buffer_get(ring, at + sizeof(*header), buffer->bytes + sizeof(*header),
			   header->length - sizeof(*header));
	return circuit_body_valid(&buffer->message) ? header->length : -EPROTO;
}

struct parcel *parcel_new(const void *message)
{
	const size_t length = ((const struct circuit_header *)message)->length;
	struct parcel *parcel = kmalloc(sizeof(*parcel) + length, GFP_KERNEL);

	if (parcel)
		memcpy(parcel->bytes, message, length);
	return parcel;
}

void parcel_list_init(struct parcel_list *list)
{
	INIT_LIST_HEAD(&list->parcels);
	list->bytes = 0;
}

void parcel_list_add(struct parcel_list *list, struct parcel *parcel)
{
	list_add_tail(&parcel->node, &list->parcels);
	list->bytes += parcel_message(parcel)->header.length;
}

struct parcel *parcel_list_take(struct parcel_list *list)
{
	struct parcel *parcel = list_first_entry_or_null(&list->parcels, struct parcel, node);

	if (parcel) {
		list_del(&parcel->node);
		list->bytes -= parcel_message(parcel)->header.length;
	}
	return parcel;
}

void parcel_list_clear(struct parcel_list *list)
{
	while (list->bytes)
		kfree(parcel_list_take(list));
}

int parcel_list_send(struct parcel_list *list, size_t limit, const struct circuit_header *message,
		     parcel_put_fn put, void *context)
{
	struct parcel *parcel;

	if (!list->bytes && put(context, message))
		return 0;
	if (list->bytes + message->length > limit)
		return -ENOBUFS;
	parcel = parcel_new(message);
	if (!parcel)
		return -ENOMEM;
	parcel_list_add(list, parcel);
	return 0;
}

bool parcel_list_flush(struct parcel_list *list, parcel_put_fn put, void *context)
{
	const size_t before = list->bytes;

	while (list->bytes) {
		const struct parcel *first = list_first_entry(&list->parcels, struct parcel, node);

		if (!put(context, &parcel_message(first)->header))
			break;
		kfree(parcel_list_take(list));
	}
	return list->bytes != before;
}
