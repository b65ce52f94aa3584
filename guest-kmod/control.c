// SPDX-License-Identifier: GPL-2.0-or-later
#include "control.h"
#include "circuit.h"
#include "claim.h"
#include "config.h"
#include "link.h"
#include "main.h"
#include "resume.h"
#include "setup.h"
#include "stats.h"
#include "vchan.h"

/* Bytes of messages that wait for the operator. Beyond this, the channel is dropped. */
#define CONTROL_OUTBOX_LIMIT (8U << 20)
/* Beyond this, a new call gets ENOBUFS. */
#define CONTROL_OUTBOX_CONGESTED (2U << 20)
#define CONTROL_MESSAGES_PER_TURN 64
#define CONTROL_RETRY_DELAY HZ
/* A CLOSED waits this long for another message to wake the operator with. */
#define CONTROL_LAZY_DELAY (HZ / 20)

static void control_run(struct work_struct *work);
static void control_nudge(struct work_struct *work);

static DECLARE_WORK(control_work, control_run);
static DECLARE_DELAYED_WORK(retry_work, control_nudge);
static DECLARE_DELAYED_WORK(lazy_work, control_nudge);

/* Guards the sending half. Only the dispatch workqueue receives, opens and closes. */
static DEFINE_MUTEX(control_mutex);
static struct vchan vchan;
static struct parcel_list outbox = {.parcels = LIST_HEAD_INIT(outbox.parcels)};
static bool welcomed;
static bool overflowed;
static bool running;

static void control_nudge(struct work_struct *work)
{
	mutex_lock(&control_mutex);
	if (vchan.area)
		vchan_announce(&vchan);
	else if (running)
		queue_work(dispatch_workqueue, &control_work);
	mutex_unlock(&control_mutex);
}

void control_send(const struct circuit_header *message)
{
	mutex_lock(&control_mutex);
	if (!welcomed || overflowed)
		goto unlock;
	if (parcel_list_send(&outbox, CONTROL_OUTBOX_LIMIT, message, vchan_put, &vchan)) {
		stat_limit_reached("messages that wait for the operator");
		overflowed = true;
		queue_work(dispatch_workqueue, &control_work);
	} else if (message->type == CIRCUIT_MSG_CLOSED || message->type == CIRCUIT_MSG_USAGE) {
		queue_delayed_work(dispatch_workqueue, &lazy_work, CONTROL_LAZY_DELAY);
	} else {
		vchan_announce(&vchan);
	}
unlock:
	mutex_unlock(&control_mutex);
}

void control_send_status(u16 type, u64 id, int error, bool violation)
{
	const struct circuit_msg_status status = {
		.header = {.type = type, .length = sizeof(status)},
		.id = id,
		.error = error,
		.flags = violation ? CIRCUIT_STATUS_VIOLATION : 0,
	};

	control_send(&status.header);
}

bool control_congested(void)
{
	return READ_ONCE(outbox.bytes) > CONTROL_OUTBOX_CONGESTED;
}

static void control_close(void)
{
	setup_operator_left();
	link_resume_stalled();
	mutex_lock(&control_mutex);
	welcomed = overflowed = false;
	parcel_list_clear(&outbox);
	vchan_close(&vchan);
	mutex_unlock(&control_mutex);
}

static void control_open(void)
{
	const struct circuit_msg_hello hello = {
		.header = MESSAGE_HEADER(HELLO, hello),
		.version = CIRCUIT_ABI_VERSION,
		.features = CIRCUIT_FEATURE_UDP | CIRCUIT_FEATURE_SHARES | CIRCUIT_FEATURE_RESUME,
	};
	int error;

	mutex_lock(&control_mutex);
	error = vchan_open(&vchan, &control_work);
	if (!error) {
		vchan_put(&vchan, &hello.header);
		vchan_announce(&vchan);
	}
	mutex_unlock(&control_mutex);
	if (error) {
		pr_err_ratelimited("cannot publish the control channel: error %d\n", error);
		queue_delayed_work(dispatch_workqueue, &retry_work, CONTROL_RETRY_DELAY);
	}
}

static void control_on_welcome(const struct circuit_msg_hello *welcome)
{
	const bool resumes = welcome->features & CIRCUIT_FEATURE_RESUME;

	if (welcome->error) {
		pr_err_ratelimited("the operator cannot serve ABI version %u; it has version %u\n",
				   CIRCUIT_ABI_VERSION, welcome->version);
		return;
	}
	if (!resumes)
		link_drop_introduced();
	if (!(welcome->features & CIRCUIT_FEATURE_SHARES))
		claim_on_shares(NULL, 0);
	mutex_lock(&control_mutex);
	welcomed = true;
	mutex_unlock(&control_mutex);
	if (resumes)
		resume_announce();
	setup_operator_came(welcome->features);
}

static bool control_dispatch(const union circuit_message *message)
{
	switch (message->header.type) {
	case CIRCUIT_MSG_WELCOME:
		control_on_welcome(&message->hello);
		return true;
	case CIRCUIT_MSG_CONFIG:
		config_replace((const struct circuit_setting *)(&message->config + 1),
			       message->config.count);
		return true;
	case CIRCUIT_MSG_SHARES:
		claim_on_shares((const struct circuit_shared_ports *)(&message->config + 1),
				message->config.count);
		return true;
	case CIRCUIT_MSG_CLAIMED:
		claim_on_claimed(&message->claim);
		return true;
	case CIRCUIT_MSG_REJECT:
		setup_on_reject(&message->status);
		return true;
	case CIRCUIT_MSG_ROUTE:
		setup_on_route(&message->setup);
		return true;
	case CIRCUIT_MSG_INTRODUCE:
		setup_on_introduce(&message->setup);
		return true;
	case CIRCUIT_MSG_LINK_CREATE:
		link_on_create(&message->link);
		return true;
	case CIRCUIT_MSG_LINK_ATTACH:
		link_on_attach(&message->link);
		return true;
	case CIRCUIT_MSG_LINK_DOWN:
		link_on_down(message->status.id);
		return true;
	case CIRCUIT_MSG_KILL:
		link_kill_circuit(message->status.id);
		return true;
	case CIRCUIT_MSG_USAGE_REQUEST:
		link_for_each_circuit(circuit_report_usage);
		control_send_status(CIRCUIT_MSG_USAGE_END, message->status.id, 0, false);
		return true;
	default:
		return false;
	}
}

/* Returns false if the channel is of no more use. */
static bool control_receive(void)
{
	static union message_buffer buffer;
	int i;

	for (i = 0; i < CONTROL_MESSAGES_PER_TURN; i++) {
		const int result = vchan_get(&vchan, &buffer);

		if (!result)
			return !vchan_client_left(&vchan);
		if (result < 0 || !control_dispatch(&buffer.message)) {
			stat_violation(0, "a malformed control message");
			return false;
		}
	}
	queue_work(dispatch_workqueue, &control_work);
	return true;
}

static void control_run(struct work_struct *work)
{
	bool usable;

	if (!READ_ONCE(running)) {
		control_close();
		return;
	}
	if (!vchan.area) {
		control_open();
		return;
	}
	mutex_lock(&control_mutex);
	usable = !overflowed;
	if (parcel_list_flush(&outbox, vchan_put, &vchan))
		vchan_announce(&vchan);
	mutex_unlock(&control_mutex);
	if (usable && control_receive())
		return;
	/* The links stay: their circuits need no operator. */
	control_close();
	queue_delayed_work(dispatch_workqueue, &retry_work, CONTROL_LAZY_DELAY);
}

static void control_set_running(bool value)
{
	mutex_lock(&control_mutex);
	WRITE_ONCE(running, value);
	mutex_unlock(&control_mutex);
	queue_work(dispatch_workqueue, &control_work);
	flush_work(&control_work);
}

/* Takes no lock, since the other processors have stopped wherever they were. */
void control_last_words(void)
{
	if (READ_ONCE(vchan.area))
		vchan_hang_up(&vchan);
}

void control_start(void)
{
	control_set_running(true);
}

void control_stop(void)
{
	control_set_running(false);
	cancel_delayed_work_sync(&retry_work);
	cancel_delayed_work_sync(&lazy_work);
	cancel_work_sync(&control_work);
}
