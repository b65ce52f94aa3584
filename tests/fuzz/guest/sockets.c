// SPDX-License-Identifier: GPL-2.0-or-later
// The kernel's own TCP, which reaches nobody, and its UDP, which only counts what arrives. They
// call the module where hook.c has them do so, and every destination is routed over circuit0.
#include "address.h"
#include "claim.h"
#include "flow.h"
#include "hook.h"
#include "route.h"
#include "socket.h"
#include "world.h"

#define EPHEMERAL_PORT 55

static LIST_HEAD(all_socks);

struct sock* sockets_find(int protocol, bool ipv6, u16 port) {
    struct sock* sk;
    list_for_each_entry(sk, &all_socks, node) {
        if (sk->sk_protocol == protocol && sk_hashed(sk) && sk->inet_num == port &&
            (!ipv6 || sk->sk_family == AF_INET6) && (sk_is_udp(sk) || sk->sk_state == TCP_LISTEN)) {
            break;
        }
    }
    return sk;
}

void sockets_wake(struct sock* sk) { wake_up_interruptible_sync_poll(sk_sleep(sk), 0); }

void sockets_deliver(u16 port) {
    struct sock* sk = sockets_find(IPPROTO_UDP, false, port);
    if (!sk) return;
    sk->sk_receive_queue.count++;
    sockets_wake(sk);
}

static struct circuit_endpoint endpoint_in(const struct sockaddr* address) {
    const struct sockaddr_in* ipv4 = (const struct sockaddr_in*)address;
    const struct sockaddr_in6* ipv6 = (const struct sockaddr_in6*)address;
    return address->sa_family == AF_INET ? endpoint_from_ipv4(ipv4->sin_addr.s_addr, ipv4->sin_port)
                                         : endpoint_from_ipv6(&ipv6->sin6_addr, ipv6->sin6_port);
}

static int tcp_get_port(struct sock* sk, unsigned short port) {
    sk->inet_num = port ?: EPHEMERAL_PORT;
    sk->icsk_bind_hash = true;
    return 0;
}

static int udp_get_port(struct sock* sk, unsigned short port) {
    const struct circuit_endpoint local = endpoint_bound_to(sk, port);
    const int error = PTR_ERR_OR_ZERO(claim_bind(sk, &local));
    if (error) return error;
    sk->inet_num = port;
    flow_socket_bound(sk);
    return 0;
}

static struct proto tcp_prot = {tcp_get_port}, udpv6_prot = {udp_get_port};
struct proto udp_prot = {udp_get_port};

static int native_release(struct socket* sock) {
    struct sock* sk = xchg(&sock->sk, NULL);
    if (!sk) return 0;
    list_del(&sk->node);
    if (sk_is_udp(sk)) {
        claim_socket_gone(sk);
        flow_socket_gone(sk);
    }
    kfree(sk);
    return 0;
}

static int native_bind(struct socket* sock, struct sockaddr* address, int length) {
    const struct circuit_endpoint local = endpoint_in(address);
    struct sock* sk = sock->sk;
    if (sk->inet_num) return -EINVAL;
    sk->sk_rcv_saddr = endpoint_ipv4(&local);
    sk->sk_v6_rcv_saddr = endpoint_ipv6(&local);
    sk->sk_userlocks |= SOCK_BINDPORT_LOCK | SOCK_BINDADDR_LOCK;
    return sk->sk_prot->get_port(sk, local.port);
}

static int native_connect(struct socket* sock, struct sockaddr* address, int length, int flags) {
    const struct circuit_endpoint remote = endpoint_in(address);
    struct sock* sk = sock->sk;
    if (address->sa_family == AF_UNSPEC) {
        sk->sk_state = TCP_CLOSE;
        return 0;
    }
    if (!sk_is_udp(sk) || !sk->inet_num) return -EINVAL;
    sk->inet_daddr = endpoint_ipv4(&remote);
    sk->sk_v6_daddr = endpoint_ipv6(&remote);
    sk->inet_dport = htons(remote.port);
    sk->sk_state = TCP_ESTABLISHED;
    return 0;
}

static int native_shutdown(struct socket* sock, int how) {
    if (sock->sk->sk_state != TCP_LISTEN) {
        sock->sk->sk_shutdown |= (how + 1) & SHUTDOWN_MASK;
    } else if (how != SHUT_WR) {
        sock->sk->sk_state = TCP_CLOSE;
    }
    return 0;
}

static int native_listen(struct socket* sock, int backlog) {
    if (sk_is_udp(sock->sk) || sock->state != SS_UNCONNECTED) return -EINVAL;
    sock->sk->sk_state = TCP_LISTEN;
    sock->sk->sk_max_ack_backlog = backlog;
    return tcp_get_port(sock->sk, sock->sk->inet_num);
}

static int native_accept(struct socket* sock, struct socket* child, int flags, bool kernel) {
    return sock->sk->sk_state == TCP_LISTEN ? -EAGAIN : -EINVAL;
}

static int native_getname(struct socket* sock, struct sockaddr* address, int peer) {
    return -ENOTCONN;
}

static __poll_t native_poll(struct file* file, struct socket* sock, poll_table* wait) {
    return EPOLLOUT | (sock->sk->sk_shutdown & RCV_SHUTDOWN ? EPOLLRDHUP : 0);
}

static int native_ioctl(struct socket* sock, unsigned int command, unsigned long argument) {
    return -ENOTTY;
}

static int native_setsockopt(struct socket* sock, int level, int name, sockptr_t value,
                             unsigned int size) {
    return 0;
}

static int native_getsockopt(struct socket* sock, int level, int name, char* value, int* size) {
    return -ENOPROTOOPT;
}

static int native_sendmsg(struct socket* sock, struct msghdr* message, size_t length) {
    return -EPIPE;
}

static int native_recvmsg(struct socket* sock, struct msghdr* message, size_t length, int flags) {
    if (skb_queue_empty_lockless(&sock->sk->sk_receive_queue)) {
        return sock_error(sock->sk) ?: -EAGAIN;
    }
    sock->sk->sk_receive_queue.count--;
    return 0;
}

static int native_set_rcvlowat(struct sock* sk, int bytes) {
    sk->sk_rcvlowat = bytes ?: 1;
    return 0;
}

static const struct proto_ops native_ops = {
    .release = native_release,
    .bind = native_bind,
    .connect = native_connect,
    .shutdown = native_shutdown,
    .listen = native_listen,
    .accept = native_accept,
    .getname = native_getname,
    .poll = native_poll,
    .ioctl = native_ioctl,
    .setsockopt = native_setsockopt,
    .getsockopt = native_getsockopt,
    .sendmsg = native_sendmsg,
    .recvmsg = native_recvmsg,
    .set_rcvlowat = native_set_rcvlowat,
};
static struct proto_ops module_ops;

int hook_init(void) {
    module_ops = native_ops;
    socket_override_ops(&module_ops);
    return 0;
}

bool hook_owns(const struct socket* sock) { return sock->ops == &module_ops; }
const struct proto_ops* hook_native(const struct socket* sock) { return &native_ops; }
void hook_watch_keepalive(struct sock* sk, bool on) {}

bool route_choose_circuit(struct sock* sk, const struct sockaddr* address, int length,
                          struct route_choice* choice) {
    *choice = (struct route_choice){.remote = endpoint_in(address)};
    choice->local = choice->remote;
    choice->local.address[15] = 1;
    return address->sa_family == sk->sk_family;
}

int __sock_create(struct net* net, int family, int type, int protocol, struct socket** made,
                  int kernel) {
    struct socket* sock = kzalloc(sizeof(*sock), GFP_KERNEL);
    if (!sock) return -ENOMEM;
    struct proto* udp = family == AF_INET ? &udp_prot : &udpv6_prot;
    struct proto* proto = protocol == IPPROTO_TCP ? &tcp_prot : udp;

    sock->ops = protocol == IPPROTO_TCP ? &module_ops : &native_ops;
    sock->sk = kmalloc(sizeof(*sock->sk), GFP_KERNEL | __GFP_NOFAIL);
    *sock->sk = (struct sock){.sk_socket = sock,
                              .sk_prot = proto,
                              .sk_prot_creator = proto,
                              .sk_state_change = sockets_wake,
                              .sk_data_ready = sockets_wake,
                              .sk_family = family,
                              .sk_protocol = protocol,
                              .sk_state = TCP_CLOSE,
                              .sk_rcvlowat = 1,
                              .sk_peek_off = -1,
                              .sk_sndtimeo = MAX_SCHEDULE_TIMEOUT,
                              .sk_rcvtimeo = MAX_SCHEDULE_TIMEOUT,
                              .uc_ttl = -1,
                              .hop_limit = -1};
    list_add(&sock->sk->node, &all_socks);
    *made = sock;
    return 0;
}

void sock_release(struct socket* sock) {
    sock->ops->release(sock);
    FUZZ_CHECK(!skwq_has_sleeper(&sock->wq));
    kfree(sock);
}
