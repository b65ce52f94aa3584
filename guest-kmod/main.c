// SPDX-License-Identifier: GPL-2.0-or-later
/* Circuit's guest module: TCP and UDP over shared memory. docs/architecture.md is the map. */
#include <linux/delay.h>
#include <linux/module.h>
#include <xen/xen.h>

#include "area.h"
#include "claim.h"
#include "config.h"
#include "control.h"
#include "filter.h"
#include "hook.h"
#include "link.h"
#include "main.h"
#include "netdev.h"
#include "power.h"
#include "proc.h"
#include "reserve.h"
#include "setup.h"
#include "stats.h"
#include "view.h"

struct workqueue_struct *dispatch_workqueue;
struct workqueue_struct *service_workqueue;

bool param_loopback_circuits;
static char *loopback = "native";
module_param(loopback, charp, 0444);
MODULE_PARM_DESC(loopback, "native, or circuit to send loopback over circuits too (for tests)");

bool param_mptcp_as_tcp = true;
module_param_named(mptcp_as_tcp, param_mptcp_as_tcp, bool, 0644);
MODULE_PARM_DESC(mptcp_as_tcp, "Serve MPTCP sockets as TCP, so that they get circuits");

unsigned int param_ring_kib = 2048;
module_param_named(ring_kib, param_ring_kib, uint, 0644);
MODULE_PARM_DESC(ring_kib, "The largest ring to provide or ask for, up to 2048; 0 for no growth");

static int __init circuit_module_init(void)
{
	int error;

	if (!xen_domain() || xen_initial_domain())
		return -ENODEV;
	param_loopback_circuits = !strcmp(loopback, "circuit");
	if (!param_loopback_circuits && strcmp(loopback, "native")) {
		pr_err("loopback must be native or circuit\n");
		return -EINVAL;
	}
	error = reserve_init();
	if (error)
		return error;
	error = -ENOMEM;
	dispatch_workqueue = alloc_ordered_workqueue("circuit_dispatch", WQ_HIGHPRI);
	if (!dispatch_workqueue)
		goto remove_reserve;
	service_workqueue = alloc_workqueue("circuit_service", WQ_HIGHPRI, 0);
	if (!service_workqueue)
		goto destroy_dispatch;
	error = proc_init();
	if (error)
		goto destroy_service;
	error = netdev_init();
	if (error)
		goto remove_proc;
	error = filter_init();
	if (error)
		goto remove_netdev;
	error = view_init();
	if (error)
		goto remove_filter;
	error = power_init();
	if (error)
		goto remove_view;
	error = hook_init();
	if (error)
		goto remove_power;
	power_on();
	return 0;

remove_power:
	power_exit();
remove_view:
	view_exit();
remove_filter:
	filter_exit();
remove_netdev:
	netdev_stop();
	netdev_exit();
remove_proc:
	proc_exit();
destroy_service:
	destroy_workqueue(service_workqueue);
destroy_dispatch:
	destroy_workqueue(dispatch_workqueue);
remove_reserve:
	reserve_exit();
	return error;
}

/* Every TCP socket of ours holds the module, so only closed ones and UDP have circuits left. */
static void __exit circuit_module_exit(void)
{
	hook_exit();
	view_exit();
	filter_exit();
	power_exit();
	claim_exit();
	netdev_stop();
	do {
		setup_fail_calls();
		link_drop_all();
		msleep(10);
	} while (stat_read(circuits));
	drain_workqueue(dispatch_workqueue);
	link_drop_all();
	area_exit();
	destroy_workqueue(service_workqueue);
	destroy_workqueue(dispatch_workqueue);
	netdev_exit();
	proc_exit();
	config_exit();
	reserve_exit();
	rcu_barrier();
}

module_init(circuit_module_init);
module_exit(circuit_module_exit);
MODULE_DESCRIPTION("TCP and UDP over shared-memory circuits between Xen domains");
MODULE_LICENSE("GPL");
