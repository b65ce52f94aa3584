/* SPDX-License-Identifier: GPL-2.0-or-later */
/*
 * A TCP connection over a circuit. The socket keeps its native struct sock, in TCP_CLOSE, for its
 * port, its options, its error and its wait queue; the stream hangs from the socket's inode.
 */
#ifndef XEN_CIRCUIT_STREAM_H
#define XEN_CIRCUIT_STREAM_H

#include <circuit/spin.h>
#include <linux/poll.h>
#include <net/sock.h>

#include "circuit.h"

enum stream_urgent {
	URGENT_NONE,
	URGENT_UNREAD,
	URGENT_READ
};

/* What stream_timer.c knows. Times are in jiffies, and positions in the sending direction. */
struct stream_timer {
	/* Under circuit.lock: the peer's two positions, and when they last changed. */
	u32 positions;
	unsigned long heard_at;

	/* The rest is under circuit.mutex. */
	bool owed; /* The peer owes a sign of life, for bytes or for its closed window. */
	bool closed;
	bool probing;
	u32 acknowledged;
	u32 consumed;
	u32 probed_for;
	u32 probe_mark;
	unsigned long owed_since;
	unsigned long closed_since;
	unsigned long probed_at;
};

struct stream {
	struct circuit circuit;
	struct stream_timer timer;
	/* In a listener's queue until it is accepted, and then in the list of all streams. */
	struct list_head node;
	/* While it is in that queue. Both are under the listeners' lock. */
	struct listener *listener;
	bool admitted;

	/* The rest is under circuit.lock. */
	struct sock *sk; /* NULL before accept() and after close(). */
	u8 shutdown; /* What the program has shut down. */
	bool bounced; /* It wrote after the peer had closed. */
	bool dropped; /* Its socket has let go of it. */
	u32 arrived_at_shutdown;

	bool told_connected, told_finished, told_closed, told_error;
	bool wants_data, wants_room, lingering;
	bool wants_edges; /* Someone must hear of every arrival, even while bytes are unread. */
	u32 announced;
	struct circuit_spin send_spin, receive_spin;

	enum stream_urgent urgent;
	u32 urgent_count;
	u32 urgent_at;
	bool urgent_stale; /* The next byte was urgent until a newer one came, and is dropped. */
};

static inline struct stream *stream_of(struct circuit *circuit)
{
	return container_of(circuit, struct stream, circuit);
}

/* Of @available bytes, those that came before both directions were shut down. TCP drops the rest.
 */
static inline u32 stream_admitted(const struct stream *stream, u32 available)
{
	/* Pairs with stream_shutdown(). */
	if (likely(smp_load_acquire(&stream->shutdown) != SHUTDOWN_MASK))
		return available;
	return clamp_t(s64,
		       (s32)(stream->arrived_at_shutdown - READ_ONCE(stream->circuit.rx.total)), 0,
		       available);
}

struct circuit *stream_new_circuit(void);
/* The socket's stream with a reference, or NULL. */
struct stream *stream_get(struct socket *sock);

static inline void stream_put(struct stream *stream)
{
	circuit_put(&stream->circuit);
}

/* The socket takes over the caller's reference. It is locked, or not yet shared. */
void stream_attach(struct stream *stream, struct socket *sock);
/* Closes the socket's stream, if any, and hands its reference to the caller. */
struct stream *stream_detach(struct socket *sock, bool reset);
void stream_release(struct socket *sock);

/* The list of all streams that have a socket, for seq_file. */
extern struct mutex stream_list_mutex;
extern struct list_head stream_list;

/* ---- Under circuit.lock ---- */

/* The state that a TCP socket would be in, and its sk_shutdown. */
int stream_state(const struct stream *stream);
u8 stream_shutdown_mask(const struct stream *stream);
/* Passes on whatever has changed to the socket's error and its waiters. */
void stream_update(struct stream *stream);
/* Has the next bytes wake the socket. Look for them again afterwards. */
void stream_await_data(struct stream *stream);
bool stream_await_room(struct stream *stream);
/* Whether an urgent byte has arrived, and has been neither read nor passed. */
bool stream_has_urgent(const struct stream *stream);

/* Sleeps until @ready, which runs under circuit.lock. Returns 0, -EAGAIN or a signal's error. */
int stream_wait(struct stream *stream, struct sock *sk, long *timeout,
		bool (*ready)(struct stream *stream, u32 argument), u32 argument);
/* Polls @ready likewise, but only for a moment, and only if that has paid. Returns its answer. */
bool stream_spin(struct stream *stream, struct circuit_spin *spin, long *timeout,
		 bool (*ready)(struct stream *stream, u32 argument), u32 argument);

/* ---- Giving up on the peer ---- */

/* How long TCP takes over so many retries, if the first comes after @interval. */
unsigned long stream_backoff_time(unsigned long interval, unsigned int retries);
/* Under circuit.lock: notes any sign of the peer; and has the service look soon. */
void stream_timer_listen(struct stream *stream);
void stream_timer_start(struct stream *stream);
/* Under circuit.mutex. */
void stream_timer_wrote(struct stream *stream);
void stream_timer_serve(struct circuit *circuit);

/* ---- The socket's calls ---- */

/* Returns false, and leaves *@result alone, if the native stack is to connect. */
bool stream_connect(struct socket *sock, struct sockaddr *address, int length, bool nonblocking,
		    int *result);
int stream_shutdown(struct stream *stream, struct socket *sock, int how);
int stream_send(struct stream *stream, struct sock *sk, struct msghdr *message);
int stream_receive(struct stream *stream, struct sock *sk, struct msghdr *message, size_t length,
		   int flags);
/* What SIOCINQ says. */
u32 stream_unread(struct stream *stream, struct sock *sk);
__poll_t stream_poll(struct stream *stream, struct file *file, struct socket *sock,
		     poll_table *wait);

int stream_getname(struct stream *stream, struct sock *sk, struct sockaddr *address, int peer);
int stream_ioctl(struct stream *stream, struct sock *sk, unsigned int command, int __user *answer);
int stream_getsockopt(struct stream *stream, struct socket *sock, int level, int name,
		      char __user *value, int __user *length);
void stream_options_changed(struct socket *sock);
void stream_keepalive_changed(struct socket *sock, bool on);
void stream_inherit_options(struct sock *child, const struct sock *listener);

#endif /* XEN_CIRCUIT_STREAM_H */
