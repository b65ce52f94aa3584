// SPDX-License-Identifier: GPL-2.0-or-later
/*
 * A grant cannot be revoked while it is mapped, and its page cannot be freed until then. Such areas
 * wait on the reaper's list, and count against the domain that holds them.
 */
#include <linux/delay.h>
#include <linux/mm.h>
#include <linux/slab.h>
#include <linux/xarray.h>
#include <xen/page.h>

#include "area.h"
#include "main.h"
#include "reserve.h"
#include "stats.h"

/*
 * Essential pages that one domain may keep after we are done with them, beyond the most that it has
 * had in use, which may all close at once. Large rings that it keeps count only as large rings.
 * Past this, new circuits with that domain get ENOBUFS.
 */
#define AREA_OWED_PER_DOMAIN 8192

/* Ours however much the devices could take, or half of a table that is smaller still. */
#define AREA_LEAST_BUDGET 2048U

#define AREA_MAP_BATCH 64U
#define AREA_REAP_FIRST (HZ / 10)
#define AREA_REAP_SLOWEST (30 * HZ)
#define AREA_ABANDON_DELAY HZ
#define AREA_EXIT_PATIENCE (5 * HZ)

static_assert(PAGE_SIZE == CIRCUIT_PAGE_SIZE);

struct account {
	unsigned int areas;
	unsigned int granted_pages;
	unsigned int growth_pages;
	unsigned int used_pages; /* Essential and granted, and not yet owed. */
	unsigned int most_used_pages;
	unsigned int owed_pages;
};

static void reaper_run(struct work_struct *work);

/* Guards everything below. */
static DEFINE_MUTEX(area_mutex);
static DEFINE_XARRAY(accounts);
static unsigned int granted_growth_pages;
static bool mappings_refused;
static LIST_HEAD(reaper_list);
static unsigned long reaper_interval;
static DECLARE_DELAYED_WORK(reaper_work, reaper_run);

static unsigned int grant_budget(void)
{
	const unsigned int all =
		gnttab_max_grant_frames() * (XEN_PAGE_SIZE / sizeof(struct grant_entry_v1));

	return all - min(reserve_grants(), all - min(all / 2, AREA_LEAST_BUDGET));
}

static void room_limit(struct area_room *room, long left, long yielding)
{
	room->pages = clamp_t(long, left, 0, room->pages);
	room->scarce |= left < yielding;
}

static struct area_room account_room(const struct account *account, bool foreign, long pinned)
{
	const long taken = account ? account->growth_pages : 0;
	const long granted = granted_growth_pages;
	struct area_room room = {.pages = AREA_GROWTH_PER_DOMAIN};

	room_limit(&room, AREA_GROWTH_PER_DOMAIN - taken, taken - pinned);
	if (foreign)
		return room;
	room_limit(&room, totalram_pages() / 6 - granted, granted - pinned);
	room_limit(&room, grant_budget() / 8 * 7 - stat_read(granted_pages), granted - pinned);
	return room;
}

struct area_room area_growth_room(domid_t domain, bool foreign, long pinned)
{
	struct area_room room;

	mutex_lock(&area_mutex);
	room = account_room(xa_load(&accounts, domain), foreign, pinned);
	mutex_unlock(&area_mutex);
	return room;
}

static bool account_allows(const struct account *account, const struct area *area)
{
	const unsigned long granted = stat_read(granted_pages) + area->count;

	if (area->foreign && mappings_refused)
		return false;
	if (area->use == AREA_GROWTH)
		return area->count <= account_room(account, area->foreign, 0).pages;
	if (area->foreign || area->use == AREA_CONTROL)
		return true;
	if (granted > grant_budget()) {
		stat_limit_reached("grants");
		return false;
	}
	/* A proxy that calls makes us grant, so one in a network VM could take them all. */
	if (account->granted_pages + area->count > grant_budget() / 16 * 15) {
		stat_limit_reached("grants to one peer");
		return false;
	}
	if (account->owed_pages > account->most_used_pages + AREA_OWED_PER_DOMAIN) {
		stat_limit_reached("pages that one peer has not unmapped");
		return false;
	}
	return true;
}

static bool area_can_be_owed(const struct area *area)
{
	return !area->foreign && area->use != AREA_GROWTH;
}

static void account_add(struct account *account, const struct area *area, int sign)
{
	const int pages = sign * (int)area->count;

	account->areas += sign;
	if (!area->foreign)
		account->granted_pages += pages;
	if (area->owed)
		account->owed_pages += pages;
	else if (area_can_be_owed(area))
		account->used_pages += pages;
	account->most_used_pages = max(account->most_used_pages, account->used_pages);
	if (area->use == AREA_GROWTH)
		account->growth_pages += pages;
	if (area->use == AREA_GROWTH && !area->foreign)
		granted_growth_pages += pages;
	if (area->foreign)
		stat_add(mapped_pages, pages);
	else
		stat_add(granted_pages, pages);
}

static void account_drop_if_unused(struct account *account, domid_t domain)
{
	if (account->areas)
		return;
	xa_erase(&accounts, domain);
	kfree(account);
}

static bool account_charge(const struct area *area)
{
	struct account *account;
	bool allowed = false;

	mutex_lock(&area_mutex);
	account = xa_load(&accounts, area->domain);
	if (!account) {
		account = kzalloc(sizeof(*account), GFP_KERNEL);
		if (!account || xa_insert(&accounts, area->domain, account, GFP_KERNEL)) {
			kfree(account);
			goto unlock;
		}
	}
	allowed = account_allows(account, area);
	if (allowed)
		account_add(account, area, 1);
	account_drop_if_unused(account, area->domain);
unlock:
	mutex_unlock(&area_mutex);
	return allowed;
}

static struct area *area_new(domid_t domain, unsigned int count, enum area_use use, bool foreign)
{
	const size_t per_page = sizeof(struct page *) + sizeof(u8 *) + 2 * sizeof(u32);
	struct area *area = kvzalloc(sizeof(*area) + count * per_page, GFP_KERNEL);

	if (!area)
		return NULL;
	area->domain = domain;
	area->use = use;
	area->foreign = foreign;
	area->count = count;
	area->pages = (struct page **)(area + 1);
	area->addresses = (u8 **)(area->pages + count);
	area->tokens = (u32 *)(area->addresses + count);
	area->refs = area->tokens + count;
	if (!account_charge(area)) {
		kvfree(area);
		return NULL;
	}
	stat_add(grant_operations, count);
	return area;
}

static void area_free_locked(struct area *area)
{
	struct account *account = xa_load(&accounts, area->domain);

	account_add(account, area, -1);
	account_drop_if_unused(account, area->domain);
	stat_add(grant_operations, area->count);
	kvfree(area);
}

static void area_free(struct area *area)
{
	mutex_lock(&area_mutex);
	area_free_locked(area);
	mutex_unlock(&area_mutex);
}

/* Frees the pages that the peer does not map. Returns true if that was all of them. */
static bool area_try_end_grants(struct area *area)
{
	bool all = true;
	unsigned int i;

	for (i = 0; i < area->count; i++) {
		if (!area->pages[i])
			continue;
		if (!gnttab_try_end_foreign_access(area->tokens[i])) {
			all = false;
			continue;
		}
		__free_page(area->pages[i]);
		area->pages[i] = NULL;
	}
	return all;
}

struct area *area_grant(domid_t domain, unsigned int count, enum area_use use)
{
	const gfp_t gfp = GFP_KERNEL | __GFP_ZERO | __GFP_NOWARN |
			  (use == AREA_GROWTH ? __GFP_NORETRY : __GFP_RETRY_MAYFAIL);
	struct area *area = area_new(domain, count, use, false);
	unsigned int i;

	if (!area)
		return NULL;
	for (i = 0; i < count; i++) {
		struct page *page = alloc_page(gfp);
		const int ref = page ? gnttab_grant_foreign_access(domain, xen_page_to_gfn(page), 0)
				     : -ENOMEM;

		if (ref < 0) {
			if (page)
				__free_page(page);
			area_release(area);
			return NULL;
		}
		area->pages[i] = page;
		area->addresses[i] = page_address(page);
		area->tokens[i] = ref;
	}
	return area;
}

union map_batch {
	struct gnttab_map_grant_ref map[AREA_MAP_BATCH];
	struct {
		struct gnttab_unmap_grant_ref unmap[AREA_MAP_BATCH];
		struct page *pages[AREA_MAP_BATCH];
	};
};

/* Too large for the stack, and unmapping must not fail for want of memory. */
static union map_batch batch;
static DEFINE_MUTEX(batch_mutex);

/* A page is mapped if it has an address. */
static void area_unmap(struct area *area)
{
	unsigned int i, j, batched = 0;
	bool clean = true;

	mutex_lock(&batch_mutex);
	for (i = 0; i < area->count; i++) {
		if (area->addresses[i]) {
			gnttab_set_unmap_op(&batch.unmap[batched],
					    (unsigned long)area->addresses[i], GNTMAP_host_map,
					    area->tokens[i]);
			batch.pages[batched++] = area->pages[i];
		}
		if (!batched || (batched < AREA_MAP_BATCH && i + 1 < area->count))
			continue;
		clean &= !gnttab_unmap_refs(batch.unmap, NULL, batch.pages, batched);
		for (j = 0; j < batched; j++)
			clean &= batch.unmap[j].status == GNTST_okay;
		batched = 0;
	}
	mutex_unlock(&batch_mutex);
	if (clean)
		gnttab_free_pages(area->count, area->pages);
	else
		pr_err_ratelimited("cannot unmap pages of domain %u; leaking them\n", area->domain);
}

/* Any entry of a batch can fail by itself, so each is recorded before the verdict. */
static bool area_map_batch(struct area *area, const u32 *refs, unsigned int first,
			   unsigned int count)
{
	struct page **pages = area->pages + first;
	unsigned int i;
	bool all;

	mutex_lock(&batch_mutex);
	for (i = 0; i < count; i++) {
		gnttab_set_map_op(&batch.map[i], (unsigned long)page_address(pages[i]),
				  GNTMAP_host_map, refs[first + i], area->domain);
		batch.map[i].status = GNTST_general_error;
	}
	all = !gnttab_map_refs(batch.map, NULL, pages, count);
	for (i = 0; i < count; i++) {
		if (batch.map[i].status != GNTST_okay) {
			all = false;
			continue;
		}
		area->addresses[first + i] = page_address(pages[i]);
		area->tokens[first + i] = batch.map[i].handle;
		area->refs[first + i] = batch.map[i].ref;
	}
	mutex_unlock(&batch_mutex);
	return all;
}

struct area *area_map(domid_t domain, const u32 *untrusted_refs, unsigned int count,
		      enum area_use use)
{
	struct area *area = area_new(domain, count, use, true);
	unsigned int first;

	if (!area)
		return NULL;
	if (gnttab_alloc_pages(count, area->pages)) {
		area_free(area);
		return NULL;
	}
	for (first = 0; first < count; first += AREA_MAP_BATCH) {
		if (!area_map_batch(area, untrusted_refs, first,
				    min(count - first, AREA_MAP_BATCH))) {
			area_release(area);
			return NULL;
		}
	}
	return area;
}

void area_mark_owed(struct area *area)
{
	struct account *account;

	if (!area || !area_can_be_owed(area) || area->owed)
		return;
	mutex_lock(&area_mutex);
	account = xa_load(&accounts, area->domain);
	account->used_pages -= area->count;
	account->owed_pages += area->count;
	area->owed = true;
	mutex_unlock(&area_mutex);
}

static void reaper_add(struct area *area, unsigned long delay)
{
	area_mark_owed(area);
	area->reap_after = jiffies + delay;
	mutex_lock(&area_mutex);
	list_add_tail(&area->reaper_node, &reaper_list);
	if (reaper_interval != AREA_REAP_FIRST) {
		reaper_interval = AREA_REAP_FIRST;
		mod_delayed_work(service_workqueue, &reaper_work, reaper_interval);
	}
	mutex_unlock(&area_mutex);
}

/* Returns true if nothing is left. */
static bool reaper_pass(bool impatient)
{
	struct area *area, *next;

	list_for_each_entry_safe(area, next, &reaper_list, reaper_node) {
		if (!impatient && time_before(jiffies, area->reap_after))
			continue;
		if (!area_try_end_grants(area))
			continue;
		list_del(&area->reaper_node);
		area_free_locked(area);
	}
	return list_empty(&reaper_list);
}

static void reaper_run(struct work_struct *work)
{
	mutex_lock(&area_mutex);
	if (reaper_pass(false)) {
		reaper_interval = 0;
	} else {
		reaper_interval = clamp_t(unsigned long, reaper_interval * 3 / 2,
					  AREA_REAP_FIRST + 1, AREA_REAP_SLOWEST);
		queue_delayed_work(service_workqueue, &reaper_work, reaper_interval);
	}
	mutex_unlock(&area_mutex);
}

void area_release(struct area *area)
{
	if (!area)
		return;
	if (area->foreign) {
		area_unmap(area);
	} else if (!area_try_end_grants(area)) {
		reaper_add(area, 0);
		return;
	}
	area_free(area);
}

/* The delay keeps a reference from being granted anew while its old meaning is still in flight. */
void area_abandon(struct area *area)
{
	if (area && !area->foreign)
		reaper_add(area, AREA_ABANDON_DELAY);
	else
		area_release(area);
}

void area_refuse_mappings(bool refuse)
{
	mutex_lock(&area_mutex);
	mappings_refused = refuse;
	mutex_unlock(&area_mutex);
}

void area_exit(void)
{
	const unsigned long deadline = jiffies + AREA_EXIT_PATIENCE;
	struct area *area, *next;
	unsigned int i;

	cancel_delayed_work_sync(&reaper_work);
	mutex_lock(&area_mutex);
	while (!reaper_pass(true) && time_before(jiffies, deadline))
		msleep(20);
	/* The kernel's own reaper is slow, but it outlives the module. */
	list_for_each_entry_safe(area, next, &reaper_list, reaper_node) {
		for (i = 0; i < area->count; i++)
			if (area->pages[i])
				gnttab_end_foreign_access(area->tokens[i], area->pages[i]);
		area_free_locked(area);
	}
	mutex_unlock(&area_mutex);
}
