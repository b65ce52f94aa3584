// SPDX-License-Identifier: GPL-2.0-or-later
/* The rates at which a peer may make us work, beyond what its circuits have earned. */
#include "link.h"

#define LINK_SECONDS_COUNTED 4

/* Faster messages wait, while bytes still flow. A ring that needs more pages stays as it is. */
static const struct {
	long per_second;
	long saved;
} link_rates[LINK_WORK_KINDS] = {
	[LINK_MESSAGES] = {2000, 40000},
	[LINK_PAGES] = {8192, 32768},
};

static void link_end_pause(struct timer_list *timer)
{
	link_schedule(container_of(timer, struct link, pace.timer));
}

void link_pace_init(struct link *link)
{
	spin_lock_init(&link->pace.lock);
	link->pace.filled_at = jiffies;
	timer_setup(&link->pace.timer, link_end_pause, 0);
}

static void link_pace_add(struct link_pace *pace, enum link_work work, long amount)
{
	pace->tokens[work] = min(pace->tokens[work] + amount, link_rates[work].saved);
}

void link_pace_earn(struct link *link, enum link_work work, long amount)
{
	spin_lock(&link->pace.lock);
	link_pace_add(&link->pace, work, amount);
	spin_unlock(&link->pace.lock);
}

static void link_pace_fill(struct link_pace *pace)
{
	const unsigned long now = jiffies;
	const long elapsed = min_t(unsigned long, now - pace->filled_at, LINK_SECONDS_COUNTED * HZ);
	int work;

	pace->filled_at = now;
	for (work = 0; work < LINK_WORK_KINDS; work++)
		link_pace_add(pace, work, elapsed * link_rates[work].per_second / HZ);
}

bool link_pace_spend(struct link *link, enum link_work work, long amount)
{
	struct link_pace *pace = &link->pace;
	bool allowed;

	spin_lock(&pace->lock);
	link_pace_fill(pace);
	allowed = pace->tokens[work] >= 0;
	if (allowed)
		pace->tokens[work] -= amount;
	spin_unlock(&pace->lock);
	return allowed || link->local;
}
