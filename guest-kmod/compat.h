/* SPDX-License-Identifier: GPL-2.0-or-later */
/* All that differs between the supported kernels. */
#ifndef XEN_CIRCUIT_COMPAT_H
#define XEN_CIRCUIT_COMPAT_H

#include <linux/fs.h>
#include <linux/net.h>
#include <linux/netdevice.h>
#include <linux/splice.h>
#include <linux/version.h>
#include <net/inet_connection_sock.h>
#include <net/tcp_states.h>

#if LINUX_VERSION_CODE < KERNEL_VERSION(6, 3, 0)
#define compat_vm_flags_set(vma, flags) ((vma)->vm_flags |= (flags))
#else
#define compat_vm_flags_set vm_flags_set
#endif

#if LINUX_VERSION_CODE < KERNEL_VERSION(6, 5, 0)
#define COMPAT_HAS_SENDPAGE
#define COMPAT_MSG_NOT_LAST_PAGE MSG_SENDPAGE_NOTLAST
#define compat_copy_splice_read generic_file_splice_read
#else
#define COMPAT_MSG_NOT_LAST_PAGE 0
#define compat_copy_splice_read copy_splice_read
#endif

#if LINUX_VERSION_CODE < KERNEL_VERSION(6, 10, 0)
#define COMPAT_ACCEPT_PARAMETERS int flags, bool kern
#define COMPAT_ACCEPT_FLAGS flags
#define compat_accept_nowait(ops, sock, newsock) (ops)->accept(sock, newsock, O_NONBLOCK, false)
#else
#define COMPAT_ACCEPT_PARAMETERS struct proto_accept_arg *arg
#define COMPAT_ACCEPT_FLAGS (arg->flags)
#define compat_accept_nowait(ops, sock, newsock)                                                   \
	(ops)->accept(sock, newsock, &(struct proto_accept_arg){.flags = O_NONBLOCK})
#endif

#if LINUX_VERSION_CODE < KERNEL_VERSION(6, 6, 0)
#define compat_wants_errors(sk) (inet_sk(sk)->recverr)
#else
#define compat_wants_errors(sk) inet_test_bit(RECVERR, sk)
#endif

#ifdef NETIF_F_NETNS_LOCAL
#define compat_pin_to_namespace(device) ((device)->features |= NETIF_F_NETNS_LOCAL)
#elif defined(COMPAT_HAS_NETNS_IMMUTABLE)
#define compat_pin_to_namespace(device) ((device)->netns_immutable = true)
#else
#define compat_pin_to_namespace(device) ((device)->netns_local = true)
#endif

#ifdef CONFIG_BPF_SYSCALL
#define compat_in_bpf_program() (!!current->bpf_ctx)
#else
#define compat_in_bpf_program() false
#endif

/* In newer kernels a socket that has listened cannot connect, nor the other way round. */
#ifdef COMPAT_HAS_UNHASHED_STATE
#define compat_has_listened(sk) (inet_csk(sk)->unhashed_state == TCP_LISTEN)
#define compat_note_connected(sk) (inet_csk(sk)->unhashed_state = TCP_ESTABLISHED)
#else
#define compat_has_listened(sk) false
#define compat_note_connected(sk) ((void)(sk))
#endif

#endif /* XEN_CIRCUIT_COMPAT_H */
