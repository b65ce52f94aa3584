// SPDX-License-Identifier: GPL-2.0-or-later
/*
 * An MPTCP socket would bypass us, and reach nothing over circuit0. It may always fall back to TCP,
 * so we let it do so at birth: it trades its struct sock for that of a new TCP socket.
 */
#include <linux/bpf-cgroup.h>
#include <linux/file.h>
#include <linux/module.h>
#include <net/sock.h>

#include "hook.h"

int mptcp_serve_as_tcp(struct sock *sk)
{
	struct socket *sock = sk->sk_socket;
	const struct proto_ops *tcp_ops;
	struct socket *spare;
	struct sock *tcp;
	struct file *file;
	int error;

	if (current->flags & (PF_KTHREAD | PF_EXITING))
		return 0;
	error = __sock_create(sock_net(sk), sk->sk_family, SOCK_STREAM, IPPROTO_TCP, &spare, 0);
	if (error)
		return error;
	/* Our caller still uses @sk. As a file, the spare lives until the system call returns. */
	file = sock_alloc_file(spare, 0, NULL);
	if (IS_ERR(file))
		return PTR_ERR(file);
	/* A BPF program could make the caller free @sk too. Programs take this error as "use TCP".
	 */
	if (cgroup_bpf_enabled(CGROUP_INET_SOCK_CREATE)) {
		fput(file);
		return -EPROTONOSUPPORT;
	}

	tcp = spare->sk;
	tcp_ops = spare->ops;
	sock->sk = spare->sk = NULL;
	sock_graft(tcp, sock);
	sock_graft(sk, spare);
	spare->ops = sock->ops;
	sock->ops = tcp_ops;
	swap(sock->flags, spare->flags);
	/* The socket layer has counted the spare's operations, and has yet to count the socket's.
	 */
	__module_get(spare->ops->owner);
	module_put(tcp_ops->owner);
	fput(file);
	return 0;
}
