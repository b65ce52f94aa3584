// SPDX-License-Identifier: GPL-2.0-or-later
#include "netdev.h"
#include "packet.h"
#include "world.h"

struct net init_net = {&(struct net_device){.ifindex = 1},
                       .ipv4 = {.sysctl_tcp_syn_retries = 6, .sysctl_tcp_retries2 = 15}};
struct rtable only_route;

static const struct nf_hook_ops *hooks, *hooks_end;

struct net_device* device_new(void (*setup)(struct net_device*)) {
    only_route.dst.dev = kzalloc(sizeof(struct net_device), GFP_KERNEL | __GFP_NOFAIL);
    setup(only_route.dst.dev);
    return only_route.dst.dev;
}

int nf_register_net_hooks(struct net* net, const struct nf_hook_ops* first, size_t count) {
    hooks = first;
    hooks_end = first ? first + count : NULL;
    return 0;
}

// Returns false if a hook has dropped or taken the packet.
static bool pass_hooks(int stage, struct sk_buff* skb) {
    const int family = skb->protocol == htons(ETH_P_IP) ? NFPROTO_IPV4 : NFPROTO_IPV6;
    const struct nf_hook_state state = {family, netdev_circuit, netdev_circuit};
    unsigned int verdict = NF_ACCEPT;

    local_bh_disable();
    for (const struct nf_hook_ops* at = hooks; at != hooks_end && verdict == NF_ACCEPT; at++) {
        if (at->pf == family && at->hooknum == stage) verdict = at->hook(NULL, skb, &state);
    }
    if (verdict == NF_DROP) kfree_skb(skb);
    local_bh_enable();
    return verdict == NF_ACCEPT;
}

void network_transmit(struct sk_buff* skb) {
    if (!pass_hooks(NF_INET_LOCAL_OUT, skb) || !pass_hooks(NF_INET_POST_ROUTING, skb)) return;
    local_bh_disable();
    netdev_circuit->netdev_ops->ndo_start_xmit(skb, netdev_circuit);
    local_bh_enable();
}

bool ipv6_prefix_equal(const struct in6_addr* a, const struct in6_addr* b, unsigned int bits) {
    FUZZ_CHECK(bits <= 128);
    return !memcmp(a, b, bits / 8) &&
           !(bits % 8 && (a->s6_addr[bits / 8] ^ b->s6_addr[bits / 8]) >> (8 - bits % 8));
}

struct sk_buff* alloc_skb_with_frags(size_t linear, size_t paged, int order, int* error,
                                     gfp_t gfp) {
    struct sk_buff* skb = kzalloc(sizeof(*skb), gfp);
    if (!skb) return NULL;
    skb->head = skb->data = calloc(1, linear);
    while (paged) {
        const size_t size = min(paged, PAGE_SIZE);
        skb->frags[skb->nr_frags++] = (skb_frag_t){malloc(size), size};
        paged -= size;
    }
    return skb;
}

void kfree_skb(struct sk_buff* skb) {
    for (int i = 0; i < skb->nr_frags; i++) free(skb->frags[i].iov_base);
    free(skb->head);
    kfree(skb);
}

u32 skb_seq_read(u32 done, const u8** bytes, struct skb_seq_state* state) {
    const struct sk_buff* skb = state->skb;
    struct kvec part = {skb->data, skb->len - skb->data_len};
    u32 offset = state->from + done;
    if (offset >= skb->len) return 0;
    for (int i = 0; offset >= part.iov_len; i++) {
        offset -= part.iov_len;
        part = skb->frags[i];
    }
    *bytes = (const u8*)part.iov_base + offset;
    return part.iov_len - offset;
}

int skb_copy_bits(const struct sk_buff* skb, u32 offset, void* to, u32 length) {
    struct skb_seq_state state = {skb, offset};
    if (offset > skb->len || length > skb->len - offset) return -EFAULT;
    for (u32 done = 0, run; done < length; done += run) {
        const u8* bytes;
        run = min(skb_seq_read(done, &bytes, &state), length - done);
        memcpy((u8*)to + done, bytes, run);
    }
    return 0;
}

// Like the kernel's, it can return a place beyond the packet's end.
int ipv6_skip_exthdr(const struct sk_buff* skb, int start, u8* next, __be16* fragment) {
    *fragment = 0;
    while (*next == IPPROTO_HOPOPTS || *next == IPPROTO_DSTOPTS) {
        struct ipv6_opt_hdr header;
        if (skb_copy_bits(skb, start, &header, sizeof(header))) return -1;
        *next = header.nexthdr;
        start += 8 * (header.hdrlen + 1);
    }
    return start;
}

// Whatever the peer wrote, the stack must get a packet whose lengths are true.
int netif_rx(struct sk_buff* skb) {
    struct packet packet, quoted;
    FUZZ_CHECK(packet_parse(skb, 0, &packet));
    if (skb->protocol == htons(ETH_P_IP)) {
        FUZZ_CHECK(ntohs(((struct iphdr*)skb->data)->tot_len) == skb->len);
    } else {
        FUZZ_CHECK(ntohs(((struct ipv6hdr*)skb->data)->payload_len) ==
                   skb->len - sizeof(struct ipv6hdr));
    }
    if (packet_parse_refusal(skb, &packet, &quoted)) {
        FUZZ_CHECK(skb->len - quoted.payload <= PACKET_QUOTE_MAX);
    }
    if (!pass_hooks(NF_INET_LOCAL_IN, skb)) return NET_RX_SUCCESS;
    if (packet.protocol == IPPROTO_UDP) sockets_deliver(packet.destination.port);
    kfree_skb(skb);
    return NET_RX_SUCCESS;
}
