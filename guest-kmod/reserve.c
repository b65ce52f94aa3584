// SPDX-License-Identifier: GPL-2.0-or-later
#include <linux/moduleparam.h>
#include <linux/slab.h>
#include <xen/grant_table.h>
#include <xen/platform_pci.h>
#include <xen/xenbus.h>
#include <asm/xen/hypercall.h>

#include "reserve.h"

/* A page of blkfront's ring holds 32 requests, each of 32 segments and a page that lists them. */
#define RESERVE_PER_DISK_RING_PAGE (1 + 32 * (32 + 1))
#define RESERVE_DISK_RING_ORDER_MAX 4U
/* netfront has a ring of 256 buffers each way. */
#define RESERVE_PER_VIF_QUEUE (2 * (1 + 256))
/* For other users of grants, and for a device that comes while we hold all of ours. */
#define RESERVE_SPARE 2048U
#define RESERVE_LEAST 4096U

#define RESERVE_AUTOMATIC UINT_MAX

static unsigned int chosen_reserve = RESERVE_AUTOMATIC;
static unsigned int devices_need;

unsigned int reserve_grants(void)
{
	const unsigned int chosen = READ_ONCE(chosen_reserve);

	if (chosen != RESERVE_AUTOMATIC)
		return chosen;
	return max(READ_ONCE(devices_need) + RESERVE_SPARE, RESERVE_LEAST);
}

static int reserve_set(const char *text, const struct kernel_param *parameter)
{
	if (!sysfs_streq(text, "auto"))
		return param_set_uint(text, parameter);
	WRITE_ONCE(chosen_reserve, RESERVE_AUTOMATIC);
	return 0;
}

static int reserve_get(char *text, const struct kernel_param *parameter)
{
	return scnprintf(text, PAGE_SIZE, "%u\n", reserve_grants());
}

static const struct kernel_param_ops reserve_parameter = {.set = reserve_set, .get = reserve_get};
module_param_cb(grant_reserve, &reserve_parameter, &chosen_reserve, 0644);
MODULE_PARM_DESC(grant_reserve, "Grants to leave for other devices, or auto for what they can use");

/* Of all devices in @folder. A frontend names its queues and ring order only if it has to. */
static unsigned int reserve_count_rings(const char *folder)
{
	unsigned int count, rings = 0;
	char **names = xenbus_directory(XBT_NIL, folder, "", &count);

	if (IS_ERR(names))
		return 0;
	while (count--) {
		unsigned int queues, order;
		char path[64];

		snprintf(path, sizeof(path), "%s/%s", folder, names[count]);
		queues = xenbus_read_unsigned(path, "multi-queue-num-queues", 1);
		order = xenbus_read_unsigned(path, "ring-page-order", 0);
		rings += min(queues, nr_cpu_ids) << min(order, RESERVE_DISK_RING_ORDER_MAX);
	}
	kfree(names);
	return rings;
}

static void reserve_recount(struct xenbus_watch *watch, const char *path, const char *token)
{
	const unsigned int disks = reserve_count_rings("device/vbd") * RESERVE_PER_DISK_RING_PAGE;
	const unsigned int vifs = reserve_count_rings("device/vif") * RESERVE_PER_VIF_QUEUE;

	WRITE_ONCE(devices_need, disks + vifs);
}

/* A watch also fires once when it is set, and again after a restore. */
static struct xenbus_watch devices_watch = {.node = "device", .callback = reserve_recount};

int reserve_init(void)
{
	struct gnttab_query_size query = {.dom = DOMID_SELF};

	/* Without its platform device, an HVM guest sets up neither grants nor XenStore. */
	if (!xen_has_pv_devices() || HYPERVISOR_grant_table_op(GNTTABOP_query_size, &query, 1) ||
	    query.status != GNTST_okay || !query.max_nr_frames) {
		pr_err("this guest has no grant table; an HVM guest needs xen_platform_pci=1\n");
		return -ENODEV;
	}
	return register_xenbus_watch(&devices_watch);
}

void reserve_exit(void)
{
	unregister_xenbus_watch(&devices_watch);
}
