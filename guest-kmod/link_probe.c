// SPDX-License-Identifier: GPL-2.0-or-later
/*
 * Whether the peer still runs. Its kernel, or the proxy, reads the link's messages whatever its
 * programs do, so a read position that moves is as good as an acknowledgement.
 */
#include "link.h"

/* Questions this close together share one message, so they never use up the peer's patience. */
#define LINK_PROBE_SPACING DIV_ROUND_UP(HZ, 50)
/* No circuit has it, so every end ignores its CLOSE. */
#define LINK_PROBE_ID 0

static u32 link_read_mark(const struct link *link)
{
	return circuit_load(&link->out.shared->consumed);
}

u32 link_probe(struct link *link)
{
	bool all_read = false;
	u32 mark;

	mutex_lock(&link->send_mutex);
	if (!link->down &&
	    !time_in_range_open(jiffies, link->probed_at, link->probed_at + LINK_PROBE_SPACING)) {
		link->probed_at = jiffies;
		link->probe_mark = link_read_mark(link);
		all_read = link->probe_mark == link->out.position;
	}
	mark = link->probe_mark;
	mutex_unlock(&link->send_mutex);
	if (all_read)
		link_send_close(link, LINK_PROBE_ID, 0);
	return mark;
}

bool link_probe_answered(struct link *link, u32 mark)
{
	bool answered;

	mutex_lock(&link->send_mutex);
	answered = !link->down && link_read_mark(link) != mark;
	mutex_unlock(&link->send_mutex);
	return answered;
}
