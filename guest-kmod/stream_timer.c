// SPDX-License-Identifier: GPL-2.0-or-later
/*
 * The timers by which TCP gives up on a peer. A circuit has no acknowledgements and no window, so
 * it looks now and then for what would stand for them:
 *
 *   an acknowledgement   the peer has moved a position of the circuit, or answered link_probe()
 *   a closed window      more is unread than a receive buffer holds, or a writer is held back
 *
 * Each time counts from the look that first saw its cause, so a timer can be late but not early.
 */
#include <net/tcp.h>

#include "link.h"
#include "stream.h"
#include "transfer.h"

#define TIMER_LOOKS_PER_TIMEOUT 8
#define TIMER_SHORTEST_STEP DIV_ROUND_UP(HZ, 50)
/* A peer that stops within this time of a write may be taken never to have had those bytes. */
#define TIMER_LONGEST_UNASKED (10UL * HZ)
/* What TCP makes of a tcp_orphan_retries of 0. */
#define TIMER_ORPHAN_RETRIES 8

/* In jiffies. */
struct timer_terms {
	unsigned long unacknowledged; /* How long bytes may go without a sign of the peer. */
	unsigned long closed; /* How long the window may stay closed; 0 for ever. */
	unsigned long idle; /* Until a keep-alive probe; 0 for never. */
	unsigned long interval;
	unsigned long unanswered; /* From that probe to the end. */
	unsigned long step; /* Between two looks. */
};

/* The sending direction, at one moment. */
struct timer_sight {
	u32 written; /* The end of file counts as a byte. */
	u32 consumed;
	bool all_read;
	bool closed;
};

unsigned long stream_backoff_time(unsigned long interval, unsigned int retries)
{
	unsigned long total = interval;

	for (; retries; retries--) {
		interval = min_t(unsigned long, 2 * interval, TCP_RTO_MAX);
		total += interval;
	}
	return total;
}

static struct timer_terms timer_terms_of(const struct circuit *circuit)
{
	const struct circuit_options *options = &circuit->options;
	const unsigned long user = msecs_to_jiffies(options->user_timeout_ms);
	struct timer_terms terms = {};
	unsigned int retries = READ_ONCE(init_net.ipv4.sysctl_tcp_retries2);

	if (circuit->orphan)
		retries =
			READ_ONCE(init_net.ipv4.sysctl_tcp_orphan_retries) ?: TIMER_ORPHAN_RETRIES;
	terms.unacknowledged = user ?: stream_backoff_time(TCP_RTO_MIN, retries);
	/* The proxy's socket has the option too, and only it can tell a slow reader from none. */
	terms.closed = circuit->link->to_proxy ? 0 : user;
	if (options->flags & CIRCUIT_OPTION_KEEPALIVE) {
		terms.idle = (options->keepalive_idle_s ?: 1) * (unsigned long)HZ;
		terms.interval = (options->keepalive_interval_s ?: 1) * (unsigned long)HZ;
		terms.unanswered = (options->keepalive_count ?: 1) * terms.interval;
		/* It takes the place of the count, but one probe is always sent. */
		if (user)
			terms.unanswered =
				roundup(max(user, terms.idle + 1) - terms.idle, terms.interval);
	}
	terms.step =
		max_t(unsigned long, TIMER_SHORTEST_STEP,
		      min_not_zero(terms.unacknowledged, terms.idle) / TIMER_LOOKS_PER_TIMEOUT);
	return terms;
}

static struct timer_sight timer_look(const struct stream *stream)
{
	const struct circuit *circuit = &stream->circuit;
	const struct circuit_ring ring = transfer_sending(circuit);
	const u32 unread = max(circuit_ring_unread(&ring), 0);
	const u32 held = unread + circuit->tx.queue.bytes;

	return (struct timer_sight){
		.written = ring.position + circuit->tx.queue.bytes + circuit->tx.finished,
		.consumed = ring.position - unread,
		.all_read = !held && !circuit->tx.finished,
		.closed = held > TRANSFER_PEER_BUFFER ||
			  (stream->wants_room && !transfer_has_room(circuit)),
	};
}

void stream_timer_listen(struct stream *stream)
{
	const struct circuit *circuit = &stream->circuit;
	struct stream_timer *timer = &stream->timer;
	u32 positions;

	if (circuit->state != CIRCUIT_OPEN)
		return;
	positions = transfer_arrived(circuit) + circuit_load(&circuit->tx.ring.shared->consumed);
	if (positions != timer->positions || !timer->heard_at)
		timer->heard_at = jiffies;
	timer->positions = positions;
}

void stream_timer_start(struct stream *stream)
{
	struct circuit *circuit = &stream->circuit;

	if (circuit->state == CIRCUIT_OPEN)
		circuit_due(circuit,
			    jiffies + min(timer_terms_of(circuit).step, TIMER_LONGEST_UNASKED));
}

void stream_timer_wrote(struct stream *stream)
{
	if (likely(stream->timer.owed))
		return;
	stream->timer.owed = true;
	stream->timer.owed_since = jiffies;
	spin_lock_bh(&stream->circuit.lock);
	stream_timer_start(stream);
	spin_unlock_bh(&stream->circuit.lock);
}

static unsigned long timer_later(unsigned long a, unsigned long b)
{
	return time_after(a, b) ? a : b;
}

static bool timer_window_expired(struct stream *stream, const struct timer_terms *terms,
				 const struct timer_sight *sight)
{
	struct stream_timer *timer = &stream->timer;

	if (!timer->closed || sight->consumed != timer->consumed)
		timer->closed_since = jiffies;
	timer->closed = sight->closed;
	timer->consumed = sight->consumed;
	return sight->closed && terms->closed &&
	       circuit_due(&stream->circuit, timer->closed_since + terms->closed);
}

/* Settles what the peer has answered for. Returns when it was last known to run. */
static unsigned long timer_settle(struct stream *stream, const struct timer_sight *sight,
				  unsigned long heard_at)
{
	struct stream_timer *timer = &stream->timer;

	if (timer->probing && (time_after(heard_at, timer->probed_at) ||
			       link_probe_answered(stream->circuit.link, timer->probe_mark))) {
		timer->probing = false;
		timer->acknowledged = timer->probed_for;
		timer->owed_since = timer_later(timer->owed_since, timer->probed_at);
	}
	if (sight->all_read)
		timer->acknowledged = sight->written;
	if (!timer->owed)
		timer->owed_since = jiffies;
	timer->owed = sight->closed || timer->acknowledged != sight->written;
	return timer->probing || !timer->probed_at ? heard_at
						   : timer_later(heard_at, timer->probed_at);
}

static bool timer_peer_expired(struct stream *stream, const struct timer_terms *terms,
			       const struct timer_sight *sight, unsigned long heard_at)
{
	struct stream_timer *timer = &stream->timer;
	struct circuit *circuit = &stream->circuit;
	const unsigned long alive_at = timer_settle(stream, sight, heard_at);
	const unsigned long owed_since = timer_later(timer->owed_since, heard_at);
	const unsigned long step = timer->acknowledged == sight->written
					   ? terms->step
					   : min(terms->step, TIMER_LONGEST_UNASKED);

	if (!timer->probing && ((timer->owed && circuit_due(circuit, owed_since + step)) ||
				(terms->idle && circuit_due(circuit, alive_at + terms->idle)))) {
		timer->probing = true;
		timer->probed_at = jiffies;
		timer->probed_for = sight->written;
		timer->probe_mark = link_probe(circuit->link);
	}
	if (!timer->probing)
		return false;
	/* An answer rings no bell. */
	if (timer->owed || terms->idle)
		circuit_due(circuit,
			    jiffies + (timer->owed ? step : min(terms->interval, terms->idle)));
	if (timer->owed &&
	    circuit_due(circuit, timer_later(timer->probed_at, owed_since) + terms->unacknowledged))
		return true;
	return terms->idle &&
	       circuit_due(circuit, timer_later(timer->probed_at, alive_at + terms->idle) +
					    terms->unanswered);
}

void stream_timer_serve(struct circuit *circuit)
{
	struct stream *stream = stream_of(circuit);
	struct timer_terms terms;
	struct timer_sight sight;
	unsigned long heard_at;

	if (circuit->tx.finished && transfer_peer_finished(circuit))
		return;
	spin_lock_bh(&circuit->lock);
	stream_timer_listen(stream);
	heard_at = stream->timer.heard_at;
	terms = timer_terms_of(circuit);
	sight = timer_look(stream);
	spin_unlock_bh(&circuit->lock);

	if (timer_window_expired(stream, &terms, &sight) ||
	    timer_peer_expired(stream, &terms, &sight, heard_at))
		circuit_fail(circuit, ETIMEDOUT);
	/* Its process writes without telling us. */
	else if (circuit->view)
		circuit_due(circuit, jiffies + terms.step);
}
