/* SPDX-License-Identifier: GPL-2.0-or-later */
/* Pages shared with one other domain: ours and granted, or theirs and mapped. */
#ifndef XEN_CIRCUIT_AREA_H
#define XEN_CIRCUIT_AREA_H

#include <circuit/ring.h>
#include <linux/list.h>
#include <xen/grant_table.h>

/* Pages that one domain may have in large rings, granted or mapped. */
#define AREA_GROWTH_PER_DOMAIN 12288

enum area_use {
	AREA_CONTROL, /* Never refused: only the operator can end what holds the other grants. */
	AREA_ESSENTIAL, /* A link or a circuit cannot exist without it. */
	AREA_GROWTH, /* Only makes a circuit faster, so it is refused much earlier. */
};

struct area {
	struct list_head reaper_node;
	unsigned long reap_after;
	domid_t domain;
	enum area_use use;
	bool foreign;
	bool owed;
	unsigned int count;
	struct page **pages;
	u8 **addresses; /* One for each page: a PV guest cannot map foreign pages side by side. */
	u32 *tokens; /* Grant references, or the handles of mappings. */
	u32 *refs; /* Of a mapped area. */
};

struct area *area_grant(domid_t domain, unsigned int count, enum area_use use);
struct area *area_map(domid_t domain, const u32 *untrusted_refs, unsigned int count,
		      enum area_use use);

/* What is left for large rings with one domain. */
struct area_room {
	unsigned int pages;
	bool scarce; /* The large rings that could yield have more than is left. */
};

/* @pinned is the pages of those that never yield. */
struct area_room area_growth_room(domid_t domain, bool foreign, long pinned);

/* We are done with a granted area, and wait for the peer's word. Takes NULL and mapped ones too. */
void area_mark_owed(struct area *area);
/* Unmaps, or ends the grants: now if the peer has let go, or else when it does. Takes NULL. */
void area_release(struct area *area);
/* The same, when the peer may still have the references in a message that it has not read. */
void area_abandon(struct area *area);

static inline struct circuit_buffer area_buffer(const struct area *area, unsigned int first,
						u32 size)
{
	return (struct circuit_buffer){.pages = area->addresses + first, .size = size};
}

/* While they are refused, the count of mapped pages only goes down. */
void area_refuse_mappings(bool refuse);
void area_exit(void);

#endif /* XEN_CIRCUIT_AREA_H */
