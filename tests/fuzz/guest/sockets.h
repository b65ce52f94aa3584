/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The part of kernel.h that stands for the socket layer, and for the kernel's own TCP and UDP. */
#ifndef FUZZ_SOCKETS_H
#define FUZZ_SOCKETS_H

#include <asm/ioctls.h>
#include <fcntl.h>
#include <linux/sockios.h>
#include <linux/tcp.h>
#include <sys/epoll.h>

enum { SOL_IP = IPPROTO_IP, SOL_IPV6 = IPPROTO_IPV6, SOL_TCP = IPPROTO_TCP };
enum { SIN6_LEN_RFC2133 = 24, LOOPBACK4_IPV6 = 0x0600007f };
enum { MSG_SENDPAGE_NOTLAST = 0x20000 };
enum { RCV_SHUTDOWN = 1, SEND_SHUTDOWN, SHUTDOWN_MASK };
enum { SS_UNCONNECTED, SS_CONNECTING, SS_CONNECTED, SS_DISCONNECTING };
enum { TCP_ESTABLISHED = 1, TCP_SYN_SENT, TCP_FIN_WAIT1 = 4, TCP_FIN_WAIT2, TCP_CLOSE = 7 };
enum { TCP_CLOSE_WAIT = 8, TCP_LAST_ACK, TCP_LISTEN };
enum { SOCK_BINDADDR_LOCK = 4, SOCK_BINDPORT_LOCK = 8 };
enum sock_flags { SOCK_KEEPOPEN, SOCK_LINGER, SOCK_URGINLINE, SOCK_ZEROCOPY, SOCK_FASYNC };
enum { TCP_NAGLE_OFF = 1, MAX_TCP_KEEPIDLE = 32767, MAX_TCP_KEEPINTVL = 32767 };
enum { TCP_TIMEOUT_INIT = HZ, TCP_RTO_MIN = HZ / 5, TCP_RTO_MAX = 120 * HZ };

/* ---- One structure has the fields of every kind of socket. ---- */

struct sk_buff_head {
    unsigned int count;
};
struct proto {
    int (*get_port)(struct sock* sk, unsigned short port);
};
extern struct proto udp_prot;

struct sock {
    struct list_head node;
    struct mutex lock;
    struct socket* sk_socket;
    struct proto *sk_prot, *sk_prot_creator;
    void (*sk_state_change)(struct sock* sk);
    void (*sk_data_ready)(struct sock* sk);
    struct sk_buff_head sk_receive_queue, sk_error_queue, reader_queue, icsk_accept_queue;
    int sk_family, sk_protocol, sk_state, sk_err, sk_err_soft;
    int sk_sndbuf, sk_rcvbuf, sk_rcvlowat, sk_peek_off, sk_bound_dev_if;
    u32 sk_mark, sk_max_ack_backlog, sk_ack_backlog;
    long sk_sndtimeo, sk_rcvtimeo;
    unsigned long sk_flags, sk_lingertime;
    u8 sk_shutdown, sk_userlocks;
    bool sk_reuse, sk_reuseport, sk_ipv6only, recverr;

    union {
        __be32 sk_rcv_saddr, inet_rcv_saddr;
    };
    __be32 inet_saddr, inet_daddr;
    struct in6_addr sk_v6_rcv_saddr, sk_v6_daddr, saddr;
    __be16 inet_sport, inet_dport;
    u16 inet_num;
    u8 tos, tclass;
    short uc_ttl, hop_limit;

    bool icsk_bind_hash, recvmsg_inq;
    u8 icsk_syn_retries, nonagle, keepalive_probes;
    u32 icsk_user_timeout, notsent_lowat, keepalive_time, keepalive_intvl;
    struct {
        u16 user_mss;
    } rx_opt;
};
#define inet_sock sock
#define inet_connection_sock sock
#define tcp_sock sock
#define inet_sk(sk) ((struct sock*)(sk))
#define inet6_sk inet_sk
#define inet_csk inet_sk
#define tcp_sk inet_sk
#define udp_sk inet_sk

#define sock_net(sk) (&init_net)
#define sock_put(sk) ((void)(sk))
#define lock_sock(sk) mutex_lock(&(sk)->lock)
#define release_sock(sk) mutex_unlock(&(sk)->lock)
#define sk_fullsock(sk) true
#define ipv6_only_sock(sk) ((sk)->sk_ipv6only)
#define sk_is_udp(sk) ((sk)->sk_protocol == IPPROTO_UDP)
#define inet_sk_state_load(sk) ((sk)->sk_state)
#define sock_flag(sk, flag) ((bool)((sk)->sk_flags & BIT(flag)))
#define sock_valbool_flag(sk, flag, on) \
    ((sk)->sk_flags = ((sk)->sk_flags & ~BIT(flag)) | ((on) ? BIT(flag) : 0))
#define sock_error(sk) (-xchg(&(sk)->sk_err, 0))
#define sk_stream_error(sk, flags, error) ((error) == -EPIPE ? sock_error(sk) ?: -EPIPE : (error))
#define sock_intr_errno(timeout) ((timeout) == MAX_SCHEDULE_TIMEOUT ? -ERESTARTSYS : -EINTR)
#define sock_sndtimeo(sk, nonblocking) ((nonblocking) ? 0 : (sk)->sk_sndtimeo)
#define sock_rcvtimeo(sk, nonblocking) ((nonblocking) ? 0 : (sk)->sk_rcvtimeo)
#define sock_rcvlowat(sk, all, length) \
    (((all) ? (int)(length) : min_t(int, (sk)->sk_rcvlowat, length)) ?: 1)
#define sk_peek_offset(sk, flags) ((flags)&MSG_PEEK ? (sk)->sk_peek_off : 0)
#define sk_peek_offset_bwd(sk, bytes) \
    ((sk)->sk_peek_off < 0 ? 0 : ((sk)->sk_peek_off = max((sk)->sk_peek_off - (bytes), 0)))
#define skb_queue_empty_lockless(queue) ((queue)->count == 0)
#define reqsk_queue_empty skb_queue_empty_lockless
#define sock_queue_err_skb(sk, skb) (kfree_skb(skb), 0)
#define keepalive_probes(tcp) ((tcp)->keepalive_probes ?: 9)
#define keepalive_time_when(tcp) ((int)(tcp)->keepalive_time ?: 7200 * HZ)
#define keepalive_intvl_when(tcp) ((int)(tcp)->keepalive_intvl ?: 75 * HZ)
#define tcp_get_info(sk, info) memset(info, 0, sizeof(struct tcp_info))

/* ---- Ports. A look-up goes by the port and the family alone. ---- */

#define sk_hashed(sk) ((sk)->inet_num != 0)
#define inet_put_port(sk) ((sk)->inet_num = (sk)->icsk_bind_hash = 0)
#define __inet_inherit_port(listener, child) ((child)->icsk_bind_hash = true, 0)
#define inet_reset_saddr(sk) ((sk)->inet_saddr = (sk)->inet_rcv_saddr = 0)
#define inet_port_requires_bind_service(net, port) false
#define ns_capable_noaudit(users, capability) true
struct sock* sockets_find(int protocol, bool ipv6, u16 port);
#define udp4_lib_lookup(net, from, from_port, to, port, device) \
    ((void)(from), (void)(device), sockets_find(IPPROTO_UDP, false, ntohs(port)))
#define udp6_lib_lookup(net, from, from_port, to, port, device) \
    sockets_find(IPPROTO_UDP, true, ntohs(port))
#define __inet_lookup_listener(net, table, skb, offset, from, from_port, to, port, device, other) \
    ((void)(table), (void)(from_port), (void)(device), sockets_find(IPPROTO_TCP, false, port))
#define inet6_lookup_listener(net, table, skb, offset, from, from_port, to, port, device, other) \
    sockets_find(IPPROTO_TCP, true, port)

/* ---- What a program holds ---- */

#define msghdr kernel_msghdr
struct msghdr {
    void* msg_name;
    int msg_namelen, msg_inq;
    unsigned int msg_flags;
    bool msg_get_inq;
    struct iov_iter msg_iter;
    struct ubuf_info* msg_ubuf;
};
#define msg_data_left(message) iov_iter_count(&(message)->msg_iter)
#define put_cmsg(message, level, type, length, data) ((void)(data))

struct ubuf_info {
    bool zerocopy;
};
#define msg_zerocopy_realloc(sk, length, old) kzalloc(sizeof(struct ubuf_info), GFP_KERNEL)
#define uarg_to_msgzc(completion) (completion)
#define net_zcopy_put kfree
#define net_zcopy_put_abort(completion, referenced) kfree(completion)

typedef __poll_t poll_table;
typedef void* sockptr_t;
struct pipe_inode_info;
#define poll_requested_events(table) (*(table))
#define sock_poll_wait(file, sock, table) ((void)0)
#define generic_file_splice_read(file, position, pipe, length, flags) (-EINVAL)
#define sock_no_sendpage(sock, page, offset, length, flags) (-EINVAL)

struct socket {
    int state;
    unsigned long flags;
    const struct proto_ops* ops;
    struct sock* sk;
    struct socket_wq {
        wait_queue_head_t wait;
    } wq;
    struct inode inode;
};
#define SOCK_INODE(sock) (&(sock)->inode)
#define sk_sleep(sk) (&(sk)->sk_socket->wq.wait)
#define skwq_has_sleeper(queue) ((queue)->wait.sleepers != 0)
void sockets_wake(struct sock* sk);
#define sk_error_report sockets_wake
#define sk_send_sigurg sockets_wake
#define sk_wake_async(sk, how, band) FUZZ_CHECK((sk)->sk_socket)
#define sk_set_bit(bit, sk) FUZZ_CHECK((sk)->sk_socket)

struct proto_ops {
    void* owner;
    int (*release)(struct socket* sock);
    int (*bind)(struct socket* sock, struct sockaddr* address, int length);
    int (*connect)(struct socket* sock, struct sockaddr* address, int length, int flags);
    int (*shutdown)(struct socket* sock, int how);
    int (*listen)(struct socket* sock, int backlog);
    int (*accept)(struct socket* sock, struct socket* child, int flags, bool kernel);
    int (*getname)(struct socket* sock, struct sockaddr* address, int peer);
    __poll_t (*poll)(struct file* file, struct socket* sock, poll_table* wait);
    int (*ioctl)(struct socket* sock, unsigned int command, unsigned long argument);
    int (*setsockopt)(struct socket* sock, int level, int name, sockptr_t value, unsigned int size);
    int (*getsockopt)(struct socket* sock, int level, int name, char* value, int* size);
    int (*sendmsg)(struct socket* sock, struct msghdr* message, size_t length);
    int (*recvmsg)(struct socket* sock, struct msghdr* message, size_t length, int flags);
    ssize_t (*splice_read)(struct socket* sock, loff_t* position, struct pipe_inode_info* pipe,
                           size_t length, unsigned int flags);
    ssize_t (*sendpage)(struct socket* sock, struct page* page, int offset, size_t size, int flags);
    int (*set_rcvlowat)(struct sock* sk, int bytes);
};

int __sock_create(struct net* net, int family, int type, int protocol, struct socket** made,
                  int kernel);
void sock_release(struct socket* sock);
#define sock_graft(child, parent) ((parent)->sk = (child), (parent)->sk->sk_socket = (parent))
struct socket* sockfd_lookup(int descriptor, int* error);
#define sockfd_put(sock) ((void)(sock))

#endif /* FUZZ_SOCKETS_H */
