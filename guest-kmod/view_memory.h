/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * A view's pages in a process. Shared pages can go at any moment, since a dead domain stays a
 * zombie while anyone maps them. Private copies then take their place, so the process never gets a
 * signal.
 *
 * Locks, outermost first: circuit->mutex, the process's mmap_lock, @mutex.
 */
#ifndef XEN_CIRCUIT_VIEW_MEMORY_H
#define XEN_CIRCUIT_VIEW_MEMORY_H

#include <circuit/view.h>
#include <linux/fs.h>
#include <linux/mmu_notifier.h>

#include "area.h"

enum view_part {
	VIEW_CONTROL,
	VIEW_SEND,
	VIEW_RECEIVE,
	VIEW_PARTS
};

struct view_memory {
	struct mutex mutex;
	struct address_space
		mapping; /* The file's own, so that its pages can be taken away alone. */
	struct page *status;
	const struct area *areas[VIEW_PARTS]; /* Until @ended. */
	unsigned int counts[VIEW_PARTS];
	struct page **copies[VIEW_PARTS]; /* Once @ended; made as they are needed. */
	bool ended;
	unsigned int vmas; /* Two only during an mremap() that is going to be refused. */

	/* In a PV guest, only Xen can write or clear an entry for another domain's page. */
	bool by_xen;
	struct mmu_interval_notifier notifier;
	struct gnttab_map_grant_ref *entries;
	struct gnttab_unmap_grant_ref *written_entries;
	unsigned int written_count;
};

int view_memory_init(struct view_memory *memory, struct file *file);
void view_memory_free(struct view_memory *memory);

/* The areas must last until view_memory_end() or view_memory_free(). */
int view_memory_attach(struct view_memory *memory, const struct area *base, const struct area *send,
		       const struct area *receive);
/* Shares nothing: it starts as view_memory_end() would leave it, with rings of @pages. */
int view_memory_attach_private(struct view_memory *memory, unsigned int pages);
int view_memory_map(struct view_memory *memory, struct vm_area_struct *vma);
/* Leaves the process with copies of the control area and of what @writer has left unread. */
void view_memory_end(struct view_memory *memory, enum circuit_side writer);

static inline struct circuit_view_status *view_memory_status(const struct view_memory *memory)
{
	return page_address(memory->status);
}

#endif /* XEN_CIRCUIT_VIEW_MEMORY_H */
