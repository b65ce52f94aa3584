// SPDX-License-Identifier: GPL-2.0-or-later
#include <linux/module.h>
#include <net/tcp.h>

#include "address.h"
#include "claim.h"
#include "compat.h"
#include "hook.h"
#include "listener.h"
#include "socket.h"
#include "stream.h"

/* Evaluates @on_stream, with `stream` held, or else @on_native, with `native` at hand. */
#define SOCKET_DISPATCH(sock, on_stream, on_native)                                                \
	({                                                                                         \
		const struct proto_ops *native __maybe_unused = hook_native(sock);                 \
		struct stream *stream = stream_get(sock);                                          \
		typeof(on_native) result;                                                          \
                                                                                                   \
		if (stream) {                                                                      \
			result = (on_stream);                                                      \
			stream_put(stream);                                                        \
		} else {                                                                           \
			result = (on_native);                                                      \
		}                                                                                  \
		result;                                                                            \
	})

static int socket_release(struct socket *sock)
{
	if (sock->sk) {
		stream_release(sock);
		listener_stop(sock->sk);
		claim_socket_gone(sock->sk);
	}
	return hook_native(sock)->release(sock);
}

/* Gives port 0 for a bind that the native stack is going to refuse. */
static struct circuit_endpoint socket_bind_target(struct sock *sk, const struct sockaddr *address,
						  int length)
{
	const struct sockaddr_in6 *ipv6 = (const struct sockaddr_in6 *)address;
	const struct sockaddr_in *ipv4 = (const struct sockaddr_in *)address;
	struct circuit_endpoint target = {};

	if (sk->sk_family == AF_INET && length >= (int)sizeof(*ipv4))
		target = endpoint_from_ipv4(ipv4->sin_addr.s_addr, ipv4->sin_port);
	else if (sk->sk_family == AF_INET6 && length >= SIN6_LEN_RFC2133)
		target = endpoint_from_ipv6(&ipv6->sin6_addr, ipv6->sin6_port);
	if (inet_sk(sk)->inet_num ||
	    (target.port && inet_port_requires_bind_service(sock_net(sk), target.port) &&
	     !ns_capable_noaudit(sock_net(sk)->user_ns, CAP_NET_BIND_SERVICE)))
		target.port = 0;
	return target;
}

static int socket_bind_native(struct socket *sock, struct sockaddr *address, int length)
{
	const struct circuit_endpoint target = socket_bind_target(sock->sk, address, length);
	struct claim *claim = claim_bind(sock->sk, &target);
	int error;

	if (IS_ERR(claim))
		return PTR_ERR(claim);
	error = hook_native(sock)->bind(sock, address, length);
	if (error)
		claim_withdraw(claim);
	return error;
}

static int socket_bind(struct socket *sock, struct sockaddr *address, int length)
{
	return SOCKET_DISPATCH(sock, -EINVAL, socket_bind_native(sock, address, length));
}

/* Both shutdown() and a connect() to AF_UNSPEC can end listening. */
static int socket_settle_listener(struct socket *sock, bool was_listening, int result)
{
	if (was_listening && inet_sk_state_load(sock->sk) != TCP_LISTEN)
		listener_stop(sock->sk);
	return result;
}

static int socket_connect(struct socket *sock, struct sockaddr *address, int length, int flags)
{
	const bool listening = inet_sk_state_load(sock->sk) == TCP_LISTEN;
	int result;

	if (!stream_connect(sock, address, length, flags & O_NONBLOCK, &result))
		result = hook_native(sock)->connect(sock, address, length, flags);
	return socket_settle_listener(sock, listening, result);
}

static int socket_shutdown(struct socket *sock, int how)
{
	const bool listening = inet_sk_state_load(sock->sk) == TCP_LISTEN;

	return socket_settle_listener(sock, listening,
				      SOCKET_DISPATCH(sock, stream_shutdown(stream, sock, how),
						      native->shutdown(sock, how)));
}

static int socket_listen(struct socket *sock, int backlog)
{
	return SOCKET_DISPATCH(sock, -EINVAL, listener_listen(sock, backlog));
}

static int socket_accept(struct socket *sock, struct socket *newsock, COMPAT_ACCEPT_PARAMETERS)
{
	return listener_accept(sock, newsock, COMPAT_ACCEPT_FLAGS & O_NONBLOCK);
}

static int socket_getname(struct socket *sock, struct sockaddr *address, int peer)
{
	return SOCKET_DISPATCH(sock, stream_getname(stream, sock->sk, address, peer),
			       native->getname(sock, address, peer));
}

static __poll_t socket_poll(struct file *file, struct socket *sock, poll_table *wait)
{
	return SOCKET_DISPATCH(sock, stream_poll(stream, file, sock, wait),
			       listener_poll(sock->sk, native->poll(file, sock, wait)));
}

static int socket_ioctl(struct socket *sock, unsigned int command, unsigned long argument)
{
	const int result = SOCKET_DISPATCH(
		sock, stream_ioctl(stream, sock->sk, command, (int __user *)argument),
		-ENOIOCTLCMD);

	return result == -ENOIOCTLCMD ? hook_native(sock)->ioctl(sock, command, argument) : result;
}

static int socket_setsockopt(struct socket *sock, int level, int name, sockptr_t value,
			     unsigned int length)
{
	int error;

	/* These would replace or copy our table of operations, which must not outlive the module.
	 */
	if (level == SOL_TCP && name == TCP_ULP)
		return -ENOENT;
	if (level == SOL_IPV6 && name == IPV6_ADDRFORM)
		return -ENOPROTOOPT;
	error = hook_native(sock)->setsockopt(sock, level, name, value, length);
	if (!error)
		stream_options_changed(sock);
	return error;
}

static int socket_getsockopt(struct socket *sock, int level, int name, char __user *value,
			     int __user *length)
{
	return SOCKET_DISPATCH(sock, stream_getsockopt(stream, sock, level, name, value, length),
			       native->getsockopt(sock, level, name, value, length));
}

static int socket_sendmsg(struct socket *sock, struct msghdr *message, size_t length)
{
	int error;

	/* A circuit has no SYN to carry bytes, so this is TCP Fast Open without a cookie. */
	if (unlikely(message->msg_flags & MSG_FASTOPEN) && message->msg_name &&
	    stream_connect(sock, message->msg_name, message->msg_namelen,
			   message->msg_flags & MSG_DONTWAIT, &error) &&
	    error)
		return error;
	return SOCKET_DISPATCH(sock, stream_send(stream, sock->sk, message),
			       native->sendmsg(sock, message, length));
}

static int socket_recvmsg(struct socket *sock, struct msghdr *message, size_t length, int flags)
{
	if (unlikely(flags & MSG_ERRQUEUE))
		return hook_native(sock)->recvmsg(sock, message, length, flags);
	return SOCKET_DISPATCH(sock, stream_receive(stream, sock->sk, message, length, flags),
			       native->recvmsg(sock, message, length, flags));
}

static ssize_t socket_splice_read(struct socket *sock, loff_t *position,
				  struct pipe_inode_info *pipe, size_t length, unsigned int flags)
{
	return SOCKET_DISPATCH(sock,
			       compat_copy_splice_read(sock->file, position, pipe, length, flags),
			       native->splice_read(sock, position, pipe, length, flags));
}

#ifdef COMPAT_HAS_SENDPAGE
static ssize_t socket_sendpage(struct socket *sock, struct page *page, int offset, size_t length,
			       int flags)
{
	return SOCKET_DISPATCH(sock, sock_no_sendpage(sock, page, offset, length, flags),
			       native->sendpage(sock, page, offset, length, flags));
}
#endif

static int socket_set_rcvlowat(struct sock *sk, int bytes)
{
	const int error = hook_native(sk->sk_socket)->set_rcvlowat(sk, bytes);

	/* Whoever waits for the old mark looks again. */
	sk->sk_state_change(sk);
	return error;
}

void socket_override_ops(struct proto_ops *ops)
{
	ops->owner = THIS_MODULE;
	ops->release = socket_release;
	ops->bind = socket_bind;
	ops->connect = socket_connect;
	ops->shutdown = socket_shutdown;
	ops->listen = socket_listen;
	ops->accept = socket_accept;
	ops->getname = socket_getname;
	ops->poll = socket_poll;
	ops->ioctl = socket_ioctl;
	ops->setsockopt = socket_setsockopt;
	ops->getsockopt = socket_getsockopt;
	ops->sendmsg = socket_sendmsg;
	ops->recvmsg = socket_recvmsg;
	ops->splice_read = socket_splice_read;
#ifdef COMPAT_HAS_SENDPAGE
	ops->sendpage = socket_sendpage;
#endif
	ops->set_rcvlowat = socket_set_rcvlowat;
}
