// SPDX-License-Identifier: GPL-2.0-or-later
#include <xen/xenbus.h>

#include "link.h"
#include "loopback.h"
#include "main.h"
#include "setup.h"

/* The operator's ids never get this far. */
#define LOOPBACK_CALLER_LINK U64_MAX
#define LOOPBACK_CALLEE_LINK (U64_MAX - 1)

static void loopback_run(struct work_struct *work);

static DECLARE_WORK(loopback_work, loopback_run);
static DEFINE_SPINLOCK(calls_lock);
static struct parcel_list calls = {.parcels = LIST_HEAD_INIT(calls.parcels)};

static bool loopback_link_up(void)
{
	struct link *caller = link_find(LOOPBACK_CALLER_LINK);
	struct link *callee = link_find(LOOPBACK_CALLEE_LINK);
	struct circuit_msg_link message = {.id = LOOPBACK_CALLER_LINK};

	if (caller && callee)
		return true;
	if (caller || callee)
		link_drop(caller ?: callee);
	if (xenbus_scanf(XBT_NIL, "domid", "", "%hu", &message.peer_domain) != 1)
		return false;
	caller = link_create(&message);
	if (IS_ERR(caller))
		return false;
	caller->local = true;
	message.id = LOOPBACK_CALLEE_LINK;
	callee = link_attach(&message);
	if (IS_ERR(callee))
		return false;
	callee->local = true;
	return true;
}

static void loopback_introduce(struct circuit_msg_setup setup)
{
	static u64 last_id;

	if (!loopback_link_up()) {
		setup_on_reject(&(struct circuit_msg_status){.id = setup.cookie, .error = ENOBUFS});
		return;
	}
	setup.id = ++last_id;
	setup.link = LOOPBACK_CALLER_LINK;
	setup.flags = CIRCUIT_SETUP_OWNER;
	setup_on_route(&setup);
	setup.link = LOOPBACK_CALLEE_LINK;
	setup.flags = 0;
	setup_on_introduce(&setup);
}

static void loopback_run(struct work_struct *work)
{
	struct parcel *parcel;

	spin_lock(&calls_lock);
	parcel = parcel_list_take(&calls);
	if (calls.bytes)
		queue_work(dispatch_workqueue, work);
	spin_unlock(&calls_lock);
	if (parcel)
		loopback_introduce(parcel_message(parcel)->setup);
	kfree(parcel);
}

int loopback_connect(const struct circuit_msg_setup *connect)
{
	struct parcel *parcel = parcel_new(connect);

	if (!parcel)
		return -ENOMEM;
	spin_lock(&calls_lock);
	parcel_list_add(&calls, parcel);
	spin_unlock(&calls_lock);
	queue_work(dispatch_workqueue, &loopback_work);
	return 0;
}
