// SPDX-License-Identifier: GPL-2.0-or-later
#include <asm/xen/hypercall.h>

#include "channel.h"
#include "stats.h"

/*
 * Events in a row that bring nothing, from which the peer's next one waits. An honest peer sends
 * a few, when its bells cross our closes.
 */
#define CHANNEL_USELESS_EVENTS 16U
/* From then on the pause doubles, from 1 ms. */
#define CHANNEL_DOUBLINGS 6U

static void channel_run(struct tasklet_struct *tasklet)
{
	struct channel *channel = from_tasklet(channel, tasklet, tasklet);

	if (!READ_ONCE(channel->closing))
		channel->handler(channel);
}

static void channel_end_pause(struct timer_list *timer)
{
	struct channel *channel = container_of(timer, struct channel, pause);

	xen_irq_lateeoi(READ_ONCE(channel->irq), 0);
}

static irqreturn_t channel_interrupt(int irq, void *context)
{
	struct channel *channel = context;

	/* An event can come before the binding has returned. */
	WRITE_ONCE(channel->irq, irq);
	stat_add(events_received, 1);
	tasklet_schedule(&channel->tasklet);
	return IRQ_HANDLED;
}

static int channel_bind(struct channel *channel, evtchn_port_t port,
			void (*handler)(struct channel *))
{
	int irq;

	channel->port = port;
	channel->handler = handler;
	channel->closing = false;
	tasklet_setup(&channel->tasklet, channel_run);
	timer_setup(&channel->pause, channel_end_pause, 0);
	irq = bind_evtchn_to_irqhandler_lateeoi(port, channel_interrupt, 0, KBUILD_MODNAME,
						channel);
	/* The kernel may have closed the port. To leak it is better than to close its next user's.
	 */
	if (irq < 0)
		return irq;
	WRITE_ONCE(channel->irq, irq);
	stat_add(event_channels, 1);
	return 0;
}

int channel_offer(struct channel *channel, domid_t domain, void (*handler)(struct channel *))
{
	struct evtchn_alloc_unbound request = {.dom = DOMID_SELF, .remote_dom = domain};
	const int error = HYPERVISOR_event_channel_op(EVTCHNOP_alloc_unbound, &request);

	return error ?: channel_bind(channel, request.port, handler);
}

int channel_join(struct channel *channel, domid_t domain, u32 untrusted_port,
		 void (*handler)(struct channel *))
{
	struct evtchn_bind_interdomain request = {.remote_dom = domain,
						  .remote_port = untrusted_port};
	const int error = HYPERVISOR_event_channel_op(EVTCHNOP_bind_interdomain, &request);

	return error ?: channel_bind(channel, request.local_port, handler);
}

void channel_close(struct channel *channel)
{
	WRITE_ONCE(channel->closing, true);
	/* The handler uses the interrupt's number, so it stops before that is given back. */
	disable_irq(channel->irq);
	tasklet_kill(&channel->tasklet);
	del_timer_sync(&channel->pause);
	unbind_from_irqhandler(channel->irq, channel);
	stat_sub(event_channels, 1);
}

void channel_notify(struct channel *channel)
{
	stat_add(events_sent, 1);
	notify_remote_via_evtchn(channel->port);
}

/* XEN_EOI_FLAG_SPURIOUS would not do: its delay starts afresh each time that it has run out. */
void channel_finish(struct channel *channel, bool useful, unsigned int pause_ms)
{
	channel->useless =
		useful ? 0 : min(channel->useless + 1, CHANNEL_USELESS_EVENTS + CHANNEL_DOUBLINGS);
	if (channel->useless >= CHANNEL_USELESS_EVENTS)
		pause_ms = max(pause_ms, 1U << (channel->useless - CHANNEL_USELESS_EVENTS));
	if (pause_ms) {
		stat_add(event_pauses, 1);
		mod_timer(&channel->pause, jiffies + msecs_to_jiffies(pause_ms));
	} else {
		xen_irq_lateeoi(READ_ONCE(channel->irq), 0);
	}
}
