// SPDX-License-Identifier: GPL-2.0-or-later
// The guest's own programs, which make system calls on a few sockets.
#include <circuit/view.h>

#include "address.h"
#include "world.h"

// So many calls may be under way, all but one of them asleep.
#define MOST_CALLS 3

static struct descriptor {
    struct socket* sock;
    unsigned int calls;  // Under way. Meanwhile it is neither closed nor mapped.
    struct file view;    // Open if it has private data.
    struct vm_area_struct mapping;
} descriptors[5];
static unsigned int calls;
static u8 program_buffer[1U << 19];

struct socket* sockfd_lookup(int descriptor, int* error) {
    return descriptors[descriptor].sock;
}

static bool is_error(long result) { return result < 0 && IS_ERR(result); }

// ---- Connections ----

static int use_address(struct socket* sock, bool binds) {
    const struct circuit_endpoint endpoint = pick_endpoint();
    union {
        struct sockaddr any;
        struct sockaddr_in ipv4;
        struct sockaddr_in6 ipv6;
    } address = {.ipv6 = {AF_INET6, htons(endpoint.port), 0, endpoint_ipv6(&endpoint)}};

    if (sock->sk->sk_family == AF_INET) {
        address.ipv4 =
            (struct sockaddr_in){AF_INET, htons(endpoint.port), {endpoint_ipv4(&endpoint)}};
    }
    if (binds) return sock->ops->bind(sock, &address.any, sizeof(address));
    const u8 choice = fuzz_byte(input);
    if (choice >= 0xe0) address.any.sa_family = AF_UNSPEC;
    return sock->ops->connect(sock, &address.any, sizeof(address), choice & 1 ? O_NONBLOCK : 0);
}

// As a client or a server begins.
static void open_socket(struct descriptor* descriptor) {
    const u8 choice = fuzz_byte(input);
    const bool udp = choice % 4 == 3, serves = choice % 4 == 2;

    if (__sock_create(&init_net, choice & 4 ? AF_INET6 : AF_INET, udp ? SOCK_DGRAM : SOCK_STREAM,
                      udp ? IPPROTO_UDP : IPPROTO_TCP, &descriptor->sock, 0)) {
        return;
    }
    struct socket* sock = descriptor->sock;
    const int error = use_address(sock, udp || serves);
    FUZZ_CHECK(!error || is_error(error));
    if (serves) sock->ops->listen(sock, choice >> 6);
    if (udp && choice & 8) use_address(sock, false);
}

static void accept_call(struct socket* listener) {
    struct descriptor* descriptor = &descriptors[fuzz_below(input, ARRAY_SIZE(descriptors))];
    struct socket* child = kzalloc(sizeof(*child), GFP_KERNEL | __GFP_NOFAIL);

    child->ops = listener->ops;
    if (listener->ops->accept(listener, child, pick(O_NONBLOCK, 0), false) || descriptor->sock) {
        sock_release(child);
    } else {
        descriptor->sock = child;
    }
}

// ---- Bytes ----

static int pick_flags(const int* flags, size_t count) {
    const u8 choice = fuzz_byte(input);
    int chosen = choice & 1 ? 0 : MSG_DONTWAIT;
    for (size_t i = 0; i < count; i++) chosen |= (choice >> (1 + i) & 1) ? flags[i] : 0;
    return chosen;
}

static struct iov_iter pick_buffer(void) {
    const u8 choice = fuzz_byte(input);
    const size_t length = (size_t)fuzz_byte(input) << choice % 12;
    return (struct iov_iter){program_buffer, length, choice >= 0xf0 ? length / 2 : 0};
}

static void send_bytes(struct socket* sock) {
    static const int flags[] = {MSG_OOB, MSG_SENDPAGE_NOTLAST, MSG_ZEROCOPY};
    struct msghdr message = {.msg_iter = pick_buffer()};
    const size_t length = msg_data_left(&message);

    message.msg_flags = pick_flags(flags, ARRAY_SIZE(flags));
    const int result = sock->ops->sendmsg(sock, &message, length);
    FUZZ_CHECK(length - msg_data_left(&message) == (is_error(result) ? 0 : result));
}

static void receive_bytes(struct socket* sock) {
    static const int flags[] = {MSG_PEEK, MSG_WAITALL, MSG_TRUNC, MSG_OOB};
    struct msghdr message = {.msg_iter = pick_buffer()};
    const size_t length = msg_data_left(&message);
    const int chosen = pick_flags(flags, ARRAY_SIZE(flags));

    const int result = sock->ops->recvmsg(sock, &message, length, chosen);
    FUZZ_CHECK(is_error(result) || result <= length);
    FUZZ_CHECK(length - msg_data_left(&message) == (result < 0 || chosen & MSG_TRUNC ? 0 : result));
}

static u8* put_headers(u8* at, bool ipv4, u8 protocol) {
    const struct circuit_endpoint from = pick_endpoint(), to = pick_endpoint();
    const struct udphdr udp = {.source = htons(from.port), .dest = htons(to.port)};
    const struct icmphdr refusal = {.type = ipv4 ? ICMP_DEST_UNREACH : ICMPV6_DEST_UNREACH,
                                    .code = ipv4 ? ICMP_PORT_UNREACH : ICMPV6_PORT_UNREACH};
    struct iphdr ip = {.ihl = 5, .protocol = protocol};
    struct ipv6hdr ipv6 = {.nexthdr = protocol};

    ip.saddr = endpoint_ipv4(&from);
    ip.daddr = endpoint_ipv4(&to);
    ipv6.saddr = endpoint_ipv6(&from);
    ipv6.daddr = endpoint_ipv6(&to);
    memcpy(at, ipv4 ? (void*)&ip : &ipv6, ipv4 ? sizeof(ip) : sizeof(ipv6));
    at += ipv4 ? sizeof(ip) : sizeof(ipv6);
    memcpy(at, protocol == IPPROTO_UDP ? (const void*)&udp : &refusal, sizeof(udp));
    return at + sizeof(udp);
}

// A datagram or the refusal of one, which a raw socket can make up at will.
static void send_packet(struct sock* sk) {
    const bool ipv4 = !fuzz_below(input, 2);
    u8 headers[128];
    u8* end = headers;
    int error;

    if (fuzz_below(input, 4) == 3)
        end = put_headers(end, ipv4, ipv4 ? IPPROTO_ICMP : IPPROTO_ICMPV6);
    end = put_headers(end, ipv4, IPPROTO_UDP);
    fuzz_damage(input, headers, end - headers);
    const u16 length = end - headers + fuzz_u16(input);
    struct sk_buff* skb = alloc_skb_with_frags(length, 0, 0, &error, GFP_KERNEL);
    if (!skb) return;
    memcpy(skb_put(skb, length), headers, min_t(size_t, length, end - headers));
    skb->protocol = htons(ipv4 ? ETH_P_IP : ETH_P_IPV6);
    skb->gso_size = pick(0, 1200);
    skb->sk = sk;
    network_transmit(skb);
}

// ---- Options and questions ----

static void set_option(struct socket* sock) {
    struct sock* sk = sock->sk;
    const u8 value = fuzz_byte(input);

    switch (fuzz_below(input, 9)) {
        case 0:
            sk->sk_flags ^= BIT(value % (SOCK_FASYNC + 1));
            sk->sk_lingertime = value / 8 * HZ;
            break;
        case 1:
            sock->ops->set_rcvlowat(sk, BIT(value % 20));
            break;
        case 2:
            sk->sk_rcvtimeo = sk->sk_sndtimeo = value ?: MAX_SCHEDULE_TIMEOUT;
            break;
        case 3:
            sk->sk_userlocks |= SOCK_SNDBUF_LOCK;
            sk->sk_sndbuf = sk->sk_rcvbuf = PAGE_SIZE * (1 + value);
            break;
        case 4:
            sk->sk_peek_off = value - 1;
            break;
        case 5:
            sk->icsk_user_timeout = 100 * value;
            break;
        case 6:
            sock_valbool_flag(sk, SOCK_KEEPOPEN, true);
            sk->keepalive_time = sk->keepalive_intvl = value / 4 * HZ;
            sk->keepalive_probes = value % 4;
            break;
        case 7:
            sk->notsent_lowat = value << 8;
            break;
        default:
            sk->recverr = sk->recvmsg_inq = value & 1;
    }
    // The kernel's own function has stored it by now, and the module looks at what has changed.
    sock->ops->setsockopt(sock, SOL_TCP, TCP_NODELAY, NULL, 0);
}

static void ask(struct socket* sock) {
    union {
        struct sockaddr_in6 address;
        struct tcp_info info;
        int number;
    } answer = {};
    int size = sizeof(answer);

    switch (fuzz_below(input, 4)) {
        case 0:
            sock->ops->getname(sock, (struct sockaddr*)&answer, fuzz_below(input, 3));
            break;
        case 1:
            sock->ops->ioctl(sock, pick(SIOCINQ, SIOCOUTQ, SIOCATMARK), (unsigned long)&answer);
            FUZZ_CHECK(answer.number >= 0);
            break;
        case 2:
            sock->ops->getsockopt(sock, SOL_TCP, pick(TCP_INFO, TCP_MAXSEG), (char*)&answer, &size);
            break;
        default:
            files_read_proc(fuzz_byte(input));
    }
}

static void poll_socket(struct socket* sock) {
    poll_table wanted = pick(EPOLLIN, EPOLLOUT, EPOLLIN | EPOLLPRI | EPOLLOUT | EPOLLET);
    sock->ops->poll(NULL, sock, &wanted);
}

// ---- Zero-copy. The positions that a process moves are among those that peers.c overwrites. ----

static void unmap_socket(struct descriptor* descriptor) {
    if (descriptor->mapping.vm_ops) descriptor->mapping.vm_ops->close(&descriptor->mapping);
    if (descriptor->view.private_data) device_operations->release(NULL, &descriptor->view);
    descriptor->mapping = (struct vm_area_struct){};
    descriptor->view = (struct file){};
}

static void map_socket(struct descriptor* descriptor) {
    struct circuit_view_request request = {.socket = descriptor - descriptors};
    struct file* view = &descriptor->view;

    if (!device_operations->open(NULL, view) &&
        !device_operations->unlocked_ioctl(view, CIRCUIT_VIEW_ATTACH, (unsigned long)&request)) {
        descriptor->mapping.vm_end = CIRCUIT_VIEW_SIZE(request.send_size, request.receive_size);
        descriptor->mapping.vm_flags = VM_SHARED | VM_WRITE;
        if (!device_operations->mmap(view, &descriptor->mapping)) return;
    }
    unmap_socket(descriptor);
}

static void use_view(struct descriptor* descriptor) {
    struct vm_area_struct* mapping = &descriptor->mapping;
    if (!mapping->vm_ops) {
        map_socket(descriptor);
        return;
    }
    switch (fuzz_below(input, 4)) {
        case 0:
            device_operations->unlocked_ioctl(&descriptor->view, CIRCUIT_VIEW_RING, 0);
            break;
        case 1:
            unmap_socket(descriptor);
            break;
        default:
            mapping->vm_ops->fault(
                &(struct vm_fault){mapping, fuzz_u16(input) % vma_pages(mapping)});
    }
}

// ---- Turns ----

static void use_socket(struct descriptor* descriptor) {
    struct socket* sock = descriptor->sock;
    const bool alone = descriptor->calls == 1;
    const u32 way = fuzz_below(input, 16);

    if (way < 6 && sock->sk->sk_state == TCP_LISTEN) {
        accept_call(sock);
    } else if (way < 3) {
        receive_bytes(sock);
    } else if (way < 6) {
        sk_is_udp(sock->sk) ? send_packet(sock->sk) : send_bytes(sock);
    } else if (way < 8) {
        poll_socket(sock);
    } else if (way < 10) {
        set_option(sock);
    } else if (way == 10) {
        ask(sock);
    } else if (way == 11) {
        sock->ops->shutdown(sock, pick(SHUT_WR, SHUT_RD, SHUT_RDWR));
    } else if (way == 12) {
        use_address(sock, false);
    } else if (way < 15 && alone) {
        use_view(descriptor);
    } else if (alone) {
        sock_release(xchg(&descriptor->sock, NULL));
    }
}

void programs_act(void) {
    struct descriptor* descriptor = &descriptors[fuzz_below(input, ARRAY_SIZE(descriptors))];
    if (calls == MOST_CALLS) return;
    calls++;
    descriptor->calls++;
    (descriptor->sock ? use_socket : open_socket)(descriptor);
    descriptor->calls--;
    calls--;
}

void programs_exit(void) {
    current->flags = PF_EXITING;
    for (size_t i = 0; i < ARRAY_SIZE(descriptors); i++) {
        unmap_socket(&descriptors[i]);
        if (descriptors[i].sock) sock_release(xchg(&descriptors[i].sock, NULL));
    }
}
