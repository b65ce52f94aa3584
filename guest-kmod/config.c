// SPDX-License-Identifier: GPL-2.0-or-later
#include <linux/seq_file.h>

#include "address.h"
#include "config.h"
#include "netdev.h"

#define IPV4_MAPPED_BITS 96

struct config {
	struct rcu_head rcu;
	unsigned int count;
	struct circuit_setting settings[];
};

/* Written by the dispatch workqueue alone. */
static struct config __rcu *current_config;

static struct in6_addr setting_address(const struct circuit_setting *setting)
{
	struct in6_addr address;

	memcpy(&address, setting->address, sizeof(address));
	return address;
}

void config_replace(const struct circuit_setting *settings, unsigned int count)
{
	struct config *config = kmalloc(struct_size(config, settings, count), GFP_KERNEL);
	unsigned int i;

	if (!config)
		return;
	config->count = 0;
	for (i = 0; i < count; i++)
		if (settings[i].prefix_length <= 128)
			config->settings[config->count++] = settings[i];
	config = rcu_replace_pointer(current_config, config, true);
	if (config)
		kfree_rcu(config, rcu);
	netdev_announce_change();
}

static bool config_covers(enum circuit_setting_kind kind, const struct circuit_endpoint *endpoint)
{
	const struct in6_addr address = endpoint_ipv6(endpoint);
	const struct config *config;
	bool found = false;
	unsigned int i;

	rcu_read_lock();
	config = rcu_dereference(current_config);
	for (i = 0; config && i < config->count && !found; i++) {
		const struct circuit_setting *setting = &config->settings[i];
		const struct in6_addr prefix = setting_address(setting);
		const u8 bits = kind == CIRCUIT_SETTING_ADDRESS ? 128 : setting->prefix_length;

		found = setting->kind == kind && ipv6_prefix_equal(&address, &prefix, bits);
	}
	rcu_read_unlock();
	return found;
}

bool config_in_vm_range(const struct circuit_endpoint *endpoint)
{
	return config_covers(CIRCUIT_SETTING_VM_RANGE, endpoint);
}

bool config_arrived(void)
{
	return rcu_access_pointer(current_config);
}

bool config_is_our_address(const struct circuit_endpoint *endpoint)
{
	return config_covers(CIRCUIT_SETTING_ADDRESS, endpoint);
}

static void setting_show(struct seq_file *file, const struct circuit_setting *setting)
{
	static const char *const names[] = {
		[CIRCUIT_SETTING_ADDRESS] = "address",
		[CIRCUIT_SETTING_ROUTE] = "route",
		[CIRCUIT_SETTING_DNS] = "dns",
		[CIRCUIT_SETTING_VM_RANGE] = "vms",
	};
	const struct in6_addr address = setting_address(setting);

	if (setting->kind >= ARRAY_SIZE(names) || !names[setting->kind])
		return;
	if (ipv6_addr_v4mapped(&address) && setting->prefix_length >= IPV4_MAPPED_BITS)
		seq_printf(file, "%s %pI4/%u\n", names[setting->kind], &address.s6_addr32[3],
			   setting->prefix_length - IPV4_MAPPED_BITS);
	else
		seq_printf(file, "%s %pI6c/%u\n", names[setting->kind], &address,
			   setting->prefix_length);
}

/* Empty until the operator has answered; then "configured", and a line for each setting. */
int config_show(struct seq_file *file, void *unused)
{
	const struct config *config;
	unsigned int i;

	rcu_read_lock();
	config = rcu_dereference(current_config);
	if (config)
		seq_puts(file, "configured\n");
	for (i = 0; config && i < config->count; i++)
		setting_show(file, &config->settings[i]);
	rcu_read_unlock();
	return 0;
}

void config_exit(void)
{
	kfree(rcu_replace_pointer(current_config, NULL, true));
}
