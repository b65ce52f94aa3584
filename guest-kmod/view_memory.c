// SPDX-License-Identifier: GPL-2.0-or-later
#include <linux/mm.h>
#include <linux/slab.h>
#include <linux/userfaultfd_k.h>
#include <xen/features.h>
#include <xen/page.h>
#include <xen/xen.h>
#include <asm/xen/hypercall.h>

#include "compat.h"
#include "stats.h"
#include "view_memory.h"

/* The last sets _PAGE_SPECIAL, which keeps the kernel from looking for a struct page. */
#define VIEW_GRANT_FLAGS                                                                           \
	(GNTMAP_host_map | GNTMAP_application_map | GNTMAP_contains_pte | 1 << _GNTMAP_guest_avail0)

struct place {
	enum view_part part;
	unsigned int index;
};

/* The pages of a mapping that follow its status page. */
static unsigned int view_slots(const struct view_memory *memory)
{
	return 1 + 2 * (memory->counts[VIEW_SEND] + memory->counts[VIEW_RECEIVE]);
}

static struct place view_place(const struct view_memory *memory, unsigned int slot)
{
	const unsigned int send = memory->counts[VIEW_SEND];

	if (!slot--)
		return (struct place){VIEW_CONTROL, 0};
	if (slot < 2 * send)
		return (struct place){VIEW_SEND, slot % send};
	return (struct place){VIEW_RECEIVE, (slot - 2 * send) % memory->counts[VIEW_RECEIVE]};
}

/* ---- Entries that Xen writes ---- */

static void view_clear_entries(struct view_memory *memory)
{
	if (!memory->written_count)
		return;
	if (HYPERVISOR_grant_table_op(GNTTABOP_unmap_grant_ref, memory->written_entries,
				      memory->written_count))
		pr_err_ratelimited("cannot take another domain's pages from a process\n");
	stat_add(grant_operations, memory->written_count);
	memory->written_count = 0;
}

struct entry_walk {
	struct view_memory *memory;
	unsigned int slot;
};

static int view_prepare_entry(pte_t *pte, unsigned long address, void *context)
{
	struct entry_walk *walk = context;
	const struct place place = view_place(walk->memory, walk->slot);
	const struct area *area = walk->memory->areas[place.part];
	struct gnttab_map_grant_ref *entry = &walk->memory->entries[walk->slot++];

	gnttab_set_map_op(entry, arbitrary_virt_to_machine(pte).maddr, VIEW_GRANT_FLAGS,
			  area->refs[place.index], area->domain);
	entry->status = GNTST_general_error;
	return 0;
}

/* All of them or none. */
static int view_write_entries(struct view_memory *memory, struct vm_area_struct *vma)
{
	const unsigned int slots = view_slots(memory);
	struct entry_walk walk = {memory};
	unsigned int slot;

	if (memory->written_count)
		return 0;
	if (apply_to_page_range(vma->vm_mm, vma->vm_start + PAGE_SIZE, slots * PAGE_SIZE,
				view_prepare_entry, &walk))
		return -ENOMEM;
	HYPERVISOR_grant_table_op(GNTTABOP_map_grant_ref, memory->entries, slots);
	stat_add(grant_operations, slots);
	for (slot = 0; slot < slots; slot++) {
		const struct gnttab_map_grant_ref *entry = &memory->entries[slot];

		if (entry->status == GNTST_okay)
			gnttab_set_unmap_op(&memory->written_entries[memory->written_count++],
					    entry->host_addr, VIEW_GRANT_FLAGS, entry->handle);
	}
	if (memory->written_count == slots)
		return 0;
	view_clear_entries(memory);
	return -ENOBUFS;
}

/*
 * No fault can undo this before the kernel is done. Each such change write-locks or ends the mm,
 * but for userfaultfd's, under which faults are refused.
 */
static bool view_invalidate(struct mmu_interval_notifier *notifier,
			    const struct mmu_notifier_range *range, unsigned long sequence)
{
	struct view_memory *memory = container_of(notifier, struct view_memory, notifier);

	if (!mmu_notifier_range_blockable(range))
		return false;
	mutex_lock(&memory->mutex);
	view_clear_entries(memory);
	mutex_unlock(&memory->mutex);
	return true;
}

/* ---- The mapping ---- */

static struct page *view_copy_at(struct view_memory *memory, struct place place, gfp_t gfp)
{
	struct page **copy = &memory->copies[place.part][place.index];

	if (!*copy)
		*copy = alloc_page(gfp | __GFP_ZERO);
	return *copy;
}

static vm_fault_t view_fault_locked(struct view_memory *memory, struct vm_fault *fault)
{
	struct page *page = memory->status;

	if (fault->pgoff > view_slots(memory) || userfaultfd_armed(fault->vma))
		return VM_FAULT_SIGBUS;
	if (fault->pgoff) {
		const struct place place = view_place(memory, fault->pgoff - 1);

		if (memory->ended)
			page = view_copy_at(memory, place, GFP_KERNEL_ACCOUNT);
		else if (!memory->by_xen)
			page = memory->areas[place.part]->pages[place.index];
		else
			return view_write_entries(memory, fault->vma) ? VM_FAULT_SIGBUS
								      : VM_FAULT_NOPAGE;
	}
	return page ? vmf_insert_pfn(fault->vma, fault->address, page_to_pfn(page)) : VM_FAULT_OOM;
}

static vm_fault_t view_fault(struct vm_fault *fault)
{
	struct view_memory *memory = fault->vma->vm_private_data;
	vm_fault_t result;

	mutex_lock(&memory->mutex);
	result = view_fault_locked(memory, fault);
	mutex_unlock(&memory->mutex);
	return result;
}

static void view_vma_open(struct vm_area_struct *vma)
{
	struct view_memory *memory = vma->vm_private_data;

	mutex_lock(&memory->mutex);
	memory->vmas++;
	mutex_unlock(&memory->mutex);
}

static void view_forget_vma(struct view_memory *memory)
{
	mutex_lock(&memory->mutex);
	memory->vmas--;
	mutex_unlock(&memory->mutex);
}

static void view_vma_close(struct vm_area_struct *vma)
{
	struct view_memory *memory = vma->vm_private_data;
	bool last;

	mutex_lock(&memory->mutex);
	last = memory->vmas == 1;
	if (last)
		view_clear_entries(memory);
	mutex_unlock(&memory->mutex);
	if (last && memory->by_xen)
		mmu_interval_notifier_remove(&memory->notifier);
	view_forget_vma(memory);
}

static int view_refuse_split(struct vm_area_struct *vma, unsigned long address)
{
	return -EINVAL;
}

static int view_refuse_move(struct vm_area_struct *vma)
{
	return -EINVAL;
}

static int view_refuse_protection(struct vm_area_struct *vma, unsigned long start,
				  unsigned long end, unsigned long flags)
{
	return -EACCES;
}

/* At once, so that a shortage is an error of mmap() and not a signal later. */
static int view_map_by_xen(struct view_memory *memory, struct vm_area_struct *vma)
{
	static const struct mmu_interval_notifier_ops operations = {.invalidate = view_invalidate};
	int error =
		mmu_interval_notifier_insert_locked(&memory->notifier, vma->vm_mm, vma->vm_start,
						    vma->vm_end - vma->vm_start, &operations);

	if (error)
		return error;
	/* The insertion may have been put off until another invalidation ends. */
	mmu_interval_read_begin(&memory->notifier);
	mutex_lock(&memory->mutex);
	error = memory->ended ? 0 : view_write_entries(memory, vma);
	mutex_unlock(&memory->mutex);
	if (error)
		mmu_interval_notifier_remove(&memory->notifier);
	return error;
}

int view_memory_map(struct view_memory *memory, struct vm_area_struct *vma)
{
	static const struct vm_operations_struct operations = {
		.open = view_vma_open,
		.close = view_vma_close,
		.fault = view_fault,
		.may_split = view_refuse_split,
		.mremap = view_refuse_move,
		.mprotect = view_refuse_protection,
	};
	int error = 0;

	mutex_lock(&memory->mutex);
	if (!memory->counts[VIEW_CONTROL])
		error = -ENOTCONN;
	else if (vma->vm_pgoff || vma_pages(vma) != 1 + view_slots(memory) ||
		 (vma->vm_flags & (VM_SHARED | VM_WRITE | VM_EXEC)) != (VM_SHARED | VM_WRITE))
		error = -EINVAL;
	else if (memory->vmas)
		error = -EBUSY;
	else
		memory->vmas++;
	mutex_unlock(&memory->mutex);
	if (error)
		return error;

	compat_vm_flags_set(vma, VM_PFNMAP | VM_IO | VM_DONTCOPY | VM_DONTEXPAND | VM_DONTDUMP);
	error = memory->by_xen ? view_map_by_xen(memory, vma) : 0;
	if (error) {
		view_forget_vma(memory);
		return error;
	}
	vma->vm_private_data = memory;
	vma->vm_ops = &operations;
	return 0;
}

/* ---- Its life ---- */

/* It must not fail: the process may be reading these very bytes, and would take zeros for them. */
static void *view_keep(struct view_memory *memory, enum view_part part, unsigned int index)
{
	struct page *copy =
		view_copy_at(memory, (struct place){part, index}, GFP_KERNEL | __GFP_NOFAIL);

	return memcpy(page_address(copy), memory->areas[part]->addresses[index], PAGE_SIZE);
}

static void view_keep_unread(struct view_memory *memory, enum circuit_side writer)
{
	const struct circuit_control *control = view_keep(memory, VIEW_CONTROL, 0);
	const struct circuit_direction *untrusted = &control->from[writer];
	const unsigned int count = memory->counts[VIEW_RECEIVE];
	const u32 first = untrusted->consumed / PAGE_SIZE;
	const u64 end = offset_in_page(untrusted->consumed) +
			(u64)(untrusted->written - untrusted->consumed);
	unsigned int i;

	for (i = 0; i < count && (u64)i * PAGE_SIZE < end; i++)
		view_keep(memory, VIEW_RECEIVE, (first + i) % count);
	WRITE_ONCE(view_memory_status(memory)->consumed_at_end, untrusted->consumed);
}

/* From the first step on, the process's every access waits in view_fault(). */
void view_memory_end(struct view_memory *memory, enum circuit_side writer)
{
	mutex_lock(&memory->mutex);
	if (memory->by_xen)
		view_clear_entries(memory);
	else
		unmap_mapping_range(&memory->mapping, PAGE_SIZE, 0, true);
	if (memory->vmas)
		view_keep_unread(memory, writer);
	WRITE_ONCE(memory->ended, true);
	/* Pairs with the load in libcircuit, which reads consumed_at_end next. */
	circuit_store(&view_memory_status(memory)->ended, 1U);
	mutex_unlock(&memory->mutex);
}

static void view_memory_forget(struct view_memory *memory)
{
	unsigned int part, i;

	for (part = 0; part < VIEW_PARTS; part++) {
		for (i = 0; memory->copies[part] && i < memory->counts[part]; i++)
			if (memory->copies[part][i])
				__free_page(memory->copies[part][i]);
		kfree(memory->copies[part]);
		memory->copies[part] = NULL;
		memory->counts[part] = 0;
	}
	kvfree(memory->entries);
	kvfree(memory->written_entries);
	memory->entries = NULL;
	memory->written_entries = NULL;
}

static bool view_memory_allocate(struct view_memory *memory)
{
	unsigned int part;

	for (part = 0; part < VIEW_PARTS; part++) {
		memory->copies[part] =
			kcalloc(memory->counts[part], sizeof(struct page *), GFP_KERNEL_ACCOUNT);
		if (!memory->copies[part])
			return false;
	}
	if (!memory->by_xen)
		return true;
	memory->entries =
		kvcalloc(view_slots(memory), sizeof(*memory->entries), GFP_KERNEL_ACCOUNT);
	memory->written_entries =
		kvcalloc(view_slots(memory), sizeof(*memory->written_entries), GFP_KERNEL_ACCOUNT);
	return memory->entries && memory->written_entries;
}

static int view_memory_size(struct view_memory *memory, unsigned int send, unsigned int receive)
{
	memory->counts[VIEW_CONTROL] = 1;
	memory->counts[VIEW_SEND] = send;
	memory->counts[VIEW_RECEIVE] = receive;
	if (view_memory_allocate(memory))
		return 0;
	view_memory_forget(memory);
	return -ENOMEM;
}

int view_memory_attach(struct view_memory *memory, const struct area *base, const struct area *send,
		       const struct area *receive)
{
	const bool by_xen = base->foreign && xen_pv_domain();
	int error;

	if (by_xen && !xen_feature(XENFEAT_gnttab_map_avail_bits))
		return -EOPNOTSUPP;
	mutex_lock(&memory->mutex);
	memory->by_xen = by_xen;
	memory->areas[VIEW_CONTROL] = base;
	memory->areas[VIEW_SEND] = send;
	memory->areas[VIEW_RECEIVE] = receive;
	error = view_memory_size(memory, send->count, receive->count);
	mutex_unlock(&memory->mutex);
	return error;
}

int view_memory_attach_private(struct view_memory *memory, unsigned int pages)
{
	int error;

	mutex_lock(&memory->mutex);
	memory->by_xen = false;
	error = view_memory_size(memory, pages, pages);
	memory->ended = !error;
	view_memory_status(memory)->ended = !error;
	mutex_unlock(&memory->mutex);
	return error;
}

int view_memory_init(struct view_memory *memory, struct file *file)
{
	memory->status = alloc_page(GFP_KERNEL_ACCOUNT | __GFP_ZERO);
	if (!memory->status)
		return -ENOMEM;
	mutex_init(&memory->mutex);
	address_space_init_once(&memory->mapping);
	memory->mapping.host = file_inode(file);
	memory->mapping.a_ops = &empty_aops;
	file->f_mapping = &memory->mapping;
	return 0;
}

void view_memory_free(struct view_memory *memory)
{
	view_memory_forget(memory);
	__free_page(memory->status);
}
