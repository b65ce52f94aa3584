/* SPDX-License-Identifier: GPL-2.0-or-later */
/* The part of kernel.h that stands for addresses, routes, packets and devices. */
#ifndef FUZZ_NETWORK_H
#define FUZZ_NETWORK_H

#include <asm/byteorder.h>
#include <linux/icmp.h>
#include <linux/icmpv6.h>
#include <linux/if.h>
#include <linux/if_ether.h>
#include <linux/in.h>
#include <linux/in6.h>
#include <linux/ip.h>
#include <linux/ipv6.h>
#include <linux/udp.h>
#include <sys/socket.h>
#include <time.h>

/* These need <time.h>. */
#include <linux/errqueue.h>

#define htons __cpu_to_be16
#define ntohs __be16_to_cpu
#define ipv6_addr_any(a) ipv6_prefix_equal(a, &(struct in6_addr){}, 128)
#define ipv6_addr_loopback(a) ipv6_prefix_equal(a, &(struct in6_addr){.s6_addr[15] = 1}, 128)
#define ipv6_addr_v4mapped(a) ipv6_prefix_equal(a, &(struct in6_addr){.s6_addr16[5] = 0xffff}, 96)
#define ipv6_addr_v4mapped_loopback(a) (ipv6_addr_v4mapped(a) && (a)->s6_addr[12] == 127)
#define ipv6_addr_set_v4mapped(ipv4, to) \
    (*(to) = (struct in6_addr){.s6_addr32 = {0, 0, __cpu_to_be32(0xffff), ipv4}})
enum { IPV6_ADDR_MULTICAST = 2, IPV6_ADDR_LINKLOCAL = 0x20 };
#define ipv6_addr_type(a) ((a)->s6_addr[0] == 0xff ? IPV6_ADDR_MULTICAST : 0)
enum { RTN_UNICAST = 1, RTN_LOCAL };
#define inet_addr_type(net, address) (((address)&0xff) == 127 ? RTN_LOCAL : RTN_UNICAST)
#define ipv6_chk_addr(net, address, device, strict) ipv6_addr_loopback(address)
bool ipv6_prefix_equal(const struct in6_addr* a, const struct in6_addr* b, unsigned int bits);

struct sk_buff;
struct sock;

typedef enum { NETDEV_TX_OK } netdev_tx_t;
struct net_device {
    int ifindex, type;
    unsigned int flags, priv_flags, mtu, min_mtu, max_mtu;
    u64 features;
    bool netns_local;
    struct {
        void* parent;
    } dev;
    const struct net_device_ops* netdev_ops;
};
struct net_device_ops {
    int (*ndo_open)(struct net_device* device);
    int (*ndo_stop)(struct net_device* device);
    netdev_tx_t (*ndo_start_xmit)(struct sk_buff* skb, struct net_device* device);
};
enum { ARPHRD_NONE, IFF_NO_QUEUE, NETIF_F_SG, NETIF_F_FRAGLIST, NETIF_F_HIGHDMA };
enum { NETIF_F_HW_CSUM, NETIF_F_RXCSUM, NETIF_F_GSO_UDP_L4 };
struct net_device* device_new(void (*setup)(struct net_device*));
#define alloc_netdev(private, name, naming, setup) device_new(setup)
#define free_netdev kfree
#define register_netdev(device) 0
#define unregister_netdev(device) might_sleep()
#define kobject_uevent(object, action) might_sleep()

extern struct net {
    struct net_device* loopback_dev;
    struct {
        u8 sysctl_tcp_syn_retries, sysctl_tcp_retries2, sysctl_tcp_orphan_retries;
        struct {
            struct inet_hashinfo* hashinfo;
        } tcp_death_row;
    } ipv4;
} init_net;
struct flowi4 {
    int flowi4_oif;
    __be32 saddr, daddr;
};
struct flowi6 {
    int flowi6_oif;
    struct in6_addr saddr, daddr;
};
struct dst_entry {
    struct net_device* dev;
};
struct rtable {
    struct dst_entry dst;
    unsigned int rt_flags;
};
enum { RTCF_MULTICAST = 1, RTCF_BROADCAST };
/* The one route, over circuit0. */
extern struct rtable only_route;
#define skb_rtable(skb) (&only_route)
#define sk_dst_get(sk) (&only_route.dst)
#define skb_dst sk_dst_get
#define dst_xfrm(route) false
#define dst_release(route) ((void)(route))
#define ip_route_output_key(net, flow) ((void)(flow), ERR_PTR(-ENETUNREACH))
#define ip6_dst_lookup(net, sk, route, flow) (*(route) = &only_route.dst, 0)
#define ip_local_out(net, sk, skb) kfree_skb(skb)
#define ip6_local_out ip_local_out

enum { NF_DROP, NF_ACCEPT, NF_STOLEN };
enum { NFPROTO_IPV4, NFPROTO_IPV6, NF_IP_PRI_FIRST, NF_IP_PRI_LAST };
enum { NF_INET_LOCAL_IN, NF_INET_LOCAL_OUT, NF_INET_POST_ROUTING };
#define NF_DROP_ERR(error) NF_DROP
struct nf_hook_state {
    int pf;
    struct net_device *in, *out;
};
typedef unsigned int nf_hookfn(void* context, struct sk_buff* skb,
                               const struct nf_hook_state* state);
struct nf_hook_ops {
    nf_hookfn* hook;
    int pf, hooknum, priority;
};
int nf_register_net_hooks(struct net* net, const struct nf_hook_ops* hooks, size_t count);
#define nf_unregister_net_hooks(net, hooks, count) nf_register_net_hooks(net, NULL, 0)
#define icmp_ndo_send(skb, type, code, info) ((void)0)
#define icmpv6_ndo_send icmp_ndo_send

typedef struct kvec skb_frag_t;
struct sock_exterr_skb {
    struct sock_extended_err ee;
    u16 addr_offset;
    __be16 port;
};
/* The head and each fragment are allocations of their exact size, so ASan sees their edges. */
struct sk_buff {
    u8 *head, *data;
    u32 len, data_len, mark;
    __be16 protocol;
    int ip_summed, nr_frags;
    u16 gso_size;
    struct net_device* dev;
    struct sock* sk;
    struct sock_exterr_skb error;
    skb_frag_t frags[17];
};
struct skb_seq_state {
    const struct sk_buff* skb;
    u32 from;
};
enum { CHECKSUM_UNNECESSARY = 1, NET_RX_SUCCESS = 0, CSUM_MANGLED_0 = 0xffff };

struct sk_buff* alloc_skb_with_frags(size_t linear, size_t paged, int order, int* error, gfp_t gfp);
void kfree_skb(struct sk_buff* skb);
int netif_rx(struct sk_buff* skb);
int skb_copy_bits(const struct sk_buff* skb, u32 offset, void* to, u32 length);
u32 skb_seq_read(u32 done, const u8** bytes, struct skb_seq_state* state);
int ipv6_skip_exthdr(const struct sk_buff* skb, int start, u8* next, __be16* fragment);

#define consume_skb kfree_skb
#define netif_receive_skb netif_rx
#define skb_network_offset(skb) 0
#define SKB_EXT_ERR(skb) (&(skb)->error)
#define skb_shinfo(skb) (skb)
#define skb_is_gso(skb) ((skb)->gso_size != 0)
#define skb_frag_address(fragment) ((fragment)->iov_base)
#define skb_frag_size(fragment) ((fragment)->iov_len)
#define skb_reserve(skb, length) ((skb)->data += (length))
#define skb_put(skb, length) ((skb)->len += (length), (skb)->data + (skb)->len - (length))
#define skb_push(skb, length) ((skb)->len += (length), (void*)((skb)->data -= (length)))
#define skb_pull(skb, length) ((skb)->len -= (length), (skb)->data += (length))
#define skb_prepare_seq_read(skb, from, to, state) (*(state) = (struct skb_seq_state){skb, from})
#define skb_abort_seq_read(state) ((void)0)
#define skb_reset_mac_header(skb) ((void)0)
#define skb_reset_network_header(skb) ((void)0)
#define skb_reset_transport_header(skb) ((void)0)
#define skb_dst_set(skb, route) ((void)0)
#define skb_dst_drop(skb) ((void)0)
#define ip_hdr(skb) ((struct iphdr*)(skb)->data)
#define ipv6_hdr(skb) ((struct ipv6hdr*)(skb)->data)
#define ip_send_check(ip) ((void)0)
#define ip_is_fragment(ip) (ntohs((ip)->frag_off) & 0x3fff)
#define ipv6_get_dsfield(ip) ((u8)(ntohs(*(__be16*)(ip)) >> 4))
#define ip6_flow_hdr(ip, class, label) (*(__be32*)(ip) = __cpu_to_be32(6U << 28 | (class) << 20))

#endif /* FUZZ_NETWORK_H */
