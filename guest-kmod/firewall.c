// SPDX-License-Identifier: GPL-2.0-or-later
#include <linux/capability.h>
#include <linux/netfilter.h>
#include <linux/netfilter_ipv4.h>
#include <linux/uaccess.h>
#include <net/net_namespace.h>

#include "filter.h"
#include "firewall.h"

/* A security module has hooks whether it has rules or not, and has judged the connect(). */
static bool firewall_is_security_module(const struct nf_hook_ops *registered)
{
	struct nf_hook_ops hook;

	/* RCU keeps the table of hooks, but not what their owners registered. */
	return !copy_from_kernel_nofault(&hook, registered, sizeof(hook)) &&
	       hook.hook_ops_type == NF_HOOK_OP_UNDEFINED &&
	       (hook.priority == NF_IP_PRI_SELINUX_FIRST ||
		hook.priority == NF_IP_PRI_SELINUX_LAST);
}

static bool firewall_is_among(const struct nf_hook_entries *entries)
{
	unsigned int i;

	for (i = 0; entries && i < entries->num_hook_entries; i++) {
		const struct nf_hook_ops *hook = nf_hook_entries_get_hook_ops(entries)[i];

		if (!filter_owns(hook) && !firewall_is_security_module(hook))
			return true;
	}
	return false;
}

bool firewall_allows_bypass(bool ipv4)
{
	struct nf_hook_entries __rcu **stages =
		ipv4 ? init_net.nf.hooks_ipv4 : init_net.nf.hooks_ipv6;
	bool filtered = false;
	int stage;

	rcu_read_lock();
	for (stage = 0; stage < NF_INET_NUMHOOKS; stage++)
		if (stage != NF_INET_FORWARD)
			filtered |= firewall_is_among(rcu_dereference(stages[stage]));
	rcu_read_unlock();
	/* What a packet socket takes. Each frame of a ring can name any destination, too. */
	return !filtered && ns_capable_noaudit(&init_user_ns, CAP_NET_RAW);
}
