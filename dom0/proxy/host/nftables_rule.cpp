// SPDX-License-Identifier: GPL-2.0-or-later
#include <netinet/in.h>
#include <netinet/ip.h>
#include <netinet/ip6.h>
#include <netinet/tcp.h>

#include <cstdio>  // <libnftnl/expr.h> needs FILE

#include <libnftnl/expr.h>
#include <libnftnl/rule.h>
#include <libnftnl/udata.h>
#include <linux/netfilter.h>
#include <linux/netfilter/nf_tables.h>

#include "common/handle.hpp"
#include "proxy/host/nftables.hpp"

namespace circuit::proxy::nft {
namespace {

constexpr std::uint32_t port_offset = 2;  // of the destination port
constexpr std::uint32_t tcp_flags_offset = 13;

}  // namespace

Rule::Rule() : rule_(allocated(nftnl_rule_alloc()), nftnl_rule_free) {}

nftnl_expr* Rule::add(const char* kind) {
    nftnl_expr* expression = allocated(nftnl_expr_alloc(kind));
    nftnl_rule_add_expr(rule_.get(), expression);
    return expression;
}

void Rule::load_meta(std::uint32_t key) {
    nftnl_expr* meta = add("meta");
    nftnl_expr_set_u32(meta, NFTNL_EXPR_META_KEY, key);
    nftnl_expr_set_u32(meta, NFTNL_EXPR_META_DREG, NFT_REG_1);
}

void Rule::load(std::uint32_t header, std::uint32_t offset, std::uint32_t length) {
    nftnl_expr* payload = add("payload");
    nftnl_expr_set_u32(payload, NFTNL_EXPR_PAYLOAD_BASE, header);
    nftnl_expr_set_u32(payload, NFTNL_EXPR_PAYLOAD_OFFSET, offset);
    nftnl_expr_set_u32(payload, NFTNL_EXPR_PAYLOAD_LEN, length);
    nftnl_expr_set_u32(payload, NFTNL_EXPR_PAYLOAD_DREG, NFT_REG_1);
}

void Rule::compare(std::uint32_t operation, Bytes value) {
    nftnl_expr* comparison = add("cmp");
    nftnl_expr_set_u32(comparison, NFTNL_EXPR_CMP_SREG, NFT_REG_1);
    nftnl_expr_set_u32(comparison, NFTNL_EXPR_CMP_OP, operation);
    nftnl_expr_set(comparison, NFTNL_EXPR_CMP_DATA, value.data(), value.size());
}

void Rule::look_up(const std::string& set) {
    nftnl_expr* lookup = add("lookup");
    nftnl_expr_set_u32(lookup, NFTNL_EXPR_LOOKUP_SREG, NFT_REG_1);
    nftnl_expr_set_str(lookup, NFTNL_EXPR_LOOKUP_SET, set.c_str());
}

nftnl_expr* Rule::add_verdict(int code) {
    nftnl_expr* verdict = add("immediate");
    nftnl_expr_set_u32(verdict, NFTNL_EXPR_IMM_DREG, NFT_REG_VERDICT);
    nftnl_expr_set_u32(verdict, NFTNL_EXPR_IMM_VERDICT, code);
    return verdict;
}

Rule& Rule::mark(std::uint32_t value) {
    load_meta(NFT_META_MARK);
    compare(NFT_CMP_EQ, bytes_of(value));
    return *this;
}

Rule& Rule::family(Family which) {
    load_meta(NFT_META_NFPROTO);
    compare(NFT_CMP_EQ, bytes_of<std::uint8_t>(which == Family::v4 ? NFPROTO_IPV4 : NFPROTO_IPV6));
    return *this;
}

Rule& Rule::source_in(Family which, const std::string& set) {
    if (which == Family::v4) {
        load(NFT_PAYLOAD_NETWORK_HEADER, offsetof(iphdr, saddr), sizeof(in_addr));
    } else {
        load(NFT_PAYLOAD_NETWORK_HEADER, offsetof(ip6_hdr, ip6_src), sizeof(in6_addr));
    }
    look_up(set);
    return *this;
}

Rule& Rule::destination(const Address& address) {
    const bool v4 = address.is_v4();
    const Bytes value = Bytes(address.bytes()).last(v4 ? sizeof(in_addr) : sizeof(in6_addr));
    load(NFT_PAYLOAD_NETWORK_HEADER, v4 ? offsetof(iphdr, daddr) : offsetof(ip6_hdr, ip6_dst),
         value.size());
    compare(NFT_CMP_EQ, value);
    return *this;
}

Rule& Rule::tcp() {
    load_meta(NFT_META_L4PROTO);
    compare(NFT_CMP_EQ, bytes_of<std::uint8_t>(IPPROTO_TCP));
    return *this;
}

// By its flags, since asking conntrack would turn that on for all of the host's traffic.
Rule& Rule::opens_connection() {
    const std::uint8_t mask = TH_SYN | TH_ACK;
    const std::uint8_t nothing = 0;
    load(NFT_PAYLOAD_TRANSPORT_HEADER, tcp_flags_offset, 1);
    nftnl_expr* bitwise = add("bitwise");
    nftnl_expr_set_u32(bitwise, NFTNL_EXPR_BITWISE_SREG, NFT_REG_1);
    nftnl_expr_set_u32(bitwise, NFTNL_EXPR_BITWISE_DREG, NFT_REG_1);
    nftnl_expr_set_u32(bitwise, NFTNL_EXPR_BITWISE_LEN, 1);
    nftnl_expr_set(bitwise, NFTNL_EXPR_BITWISE_MASK, &mask, 1);
    nftnl_expr_set(bitwise, NFTNL_EXPR_BITWISE_XOR, &nothing, 1);
    compare(NFT_CMP_EQ, bytes_of<std::uint8_t>(TH_SYN));
    return *this;
}

Rule& Rule::port_in(const std::string& set) {
    load(NFT_PAYLOAD_TRANSPORT_HEADER, port_offset, sizeof(in_port_t));
    look_up(set);
    return *this;
}

Rule& Rule::port_between(std::uint16_t first, std::uint16_t last) {
    load(NFT_PAYLOAD_TRANSPORT_HEADER, port_offset, sizeof(in_port_t));
    compare(first == last ? NFT_CMP_EQ : NFT_CMP_GTE, bytes_of<in_port_t>(htons(first)));
    if (first != last) compare(NFT_CMP_LTE, bytes_of<in_port_t>(htons(last)));
    return *this;
}

Rule& Rule::count(const std::string& counter) {
    nftnl_expr* reference = add("objref");
    nftnl_expr_set_u32(reference, NFTNL_EXPR_OBJREF_IMM_TYPE, NFT_OBJECT_COUNTER);
    nftnl_expr_set_str(reference, NFTNL_EXPR_OBJREF_IMM_NAME, counter.c_str());
    return *this;
}

Rule& Rule::jump(const std::string& chain) {
    nftnl_expr_set_str(add_verdict(NFT_JUMP), NFTNL_EXPR_IMM_CHAIN, chain.c_str());
    return *this;
}

Rule& Rule::decide(FlowVerdict verdict) {
    if (verdict == FlowVerdict::reject) {
        nftnl_expr* reject = add("reject");
        nftnl_expr_set_u32(reject, NFTNL_EXPR_REJECT_TYPE, NFT_REJECT_TCP_RST);
        nftnl_expr_set_u8(reject, NFTNL_EXPR_REJECT_CODE, 0);
    } else {
        add_verdict(verdict == FlowVerdict::accept ? NF_ACCEPT : NF_DROP);
    }
    return *this;
}

Rule& Rule::comment(const std::string& text) {
    const Handle<nftnl_udata_buf, nftnl_udata_buf_free> data(
        allocated(nftnl_udata_buf_alloc(NFT_USERDATA_MAXLEN)));
    if (nftnl_udata_put_strz(data.get(), NFTNL_UDATA_RULE_COMMENT, text.c_str())) {
        nftnl_rule_set_data(rule_.get(), NFTNL_RULE_USERDATA, nftnl_udata_buf_data(data.get()),
                            nftnl_udata_buf_len(data.get()));
    }
    return *this;
}

}  // namespace circuit::proxy::nft
