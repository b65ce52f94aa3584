// SPDX-License-Identifier: GPL-2.0-or-later
#include "proxy/host/nftables.hpp"

#include <netinet/in.h>

#include <libmnl/libmnl.h>
#include <libnftnl/chain.h>
#include <libnftnl/object.h>
#include <libnftnl/rule.h>
#include <libnftnl/set.h>
#include <libnftnl/table.h>
#include <linux/netfilter.h>
#include <linux/netfilter/nf_tables.h>

#include "common/handle.hpp"

namespace circuit::proxy::nft {
namespace {

constexpr const char* table_name = "circuit";
// Netlink's attributes have 16-bit lengths, and an element takes under 64 bytes.
constexpr std::size_t message_bytes = std::size_t{64} << 10;
constexpr std::size_t elements_per_message = 512;
// A client is refused before the host's usual filters see it, and a VM's packet is counted only
// once they have passed it.
constexpr int input_priority = -10;
constexpr int output_priority = 10;

using Set = Handle<nftnl_set, nftnl_set_free>;
using Object = Handle<nftnl_obj, nftnl_obj_free>;

struct KeyForm {
    std::uint32_t nft_type;  // nft's number for it, which only serves to print the set
    std::uint32_t length;
};

KeyForm form_of(KeyType type) {
    if (type == KeyType::port) return {13, sizeof(in_port_t)};
    return type == KeyType::v4 ? KeyForm{7, sizeof(in_addr)} : KeyForm{8, sizeof(in6_addr)};
}

// Where membership of a set begins or ends.
struct Edge {
    Key key;
    bool ends;
};

// The kernel takes no overlaps. An interval that reaches the greatest key has no end.
std::vector<Edge> edges_of(std::vector<Interval> intervals, std::uint32_t key_length) {
    const Key greatest = ~Key{0} >> (8 * (sizeof(Key) - key_length));
    std::sort(intervals.begin(), intervals.end(),
              [](const Interval& a, const Interval& b) { return a.first < b.first; });
    std::vector<Edge> edges;
    if (!intervals.empty() && intervals.front().first != 0) edges.push_back({0, true});
    for (auto next = intervals.begin(); next != intervals.end();) {
        edges.push_back({next->first, false});
        Key last = next->last;
        for (; next != intervals.end() && (last == greatest || next->first <= last + 1); ++next) {
            last = std::max(last, next->last);
        }
        if (last != greatest) edges.push_back({last + 1, true});
    }
    return edges;
}

Set make_set(const std::string& name) {
    Set set(allocated(nftnl_set_alloc()));
    nftnl_set_set_str(set.get(), NFTNL_SET_TABLE, table_name);
    nftnl_set_set_str(set.get(), NFTNL_SET_NAME, name.c_str());
    return set;
}

void add_element(const Set& set, const Edge& edge, std::uint32_t key_length) {
    std::array<std::uint8_t, sizeof(Key)> key{};
    for (std::size_t at = 0; at < key_length; ++at) {
        key[at] = static_cast<std::uint8_t>(edge.key >> (8 * (key_length - 1 - at)));
    }
    nftnl_set_elem* element = allocated(nftnl_set_elem_alloc());
    nftnl_set_elem_add(set.get(), element);
    nftnl_set_elem_set(element, NFTNL_SET_ELEM_KEY, key.data(), key_length);
    if (edge.ends) nftnl_set_elem_set_u32(element, NFTNL_SET_ELEM_FLAGS, NFT_SET_ELEM_INTERVAL_END);
}

Object make_counter() {
    Object counter(allocated(nftnl_obj_alloc()));
    nftnl_obj_set_str(counter.get(), NFTNL_OBJ_TABLE, table_name);
    nftnl_obj_set_u32(counter.get(), NFTNL_OBJ_TYPE, NFT_OBJECT_COUNTER);
    return counter;
}

int collect_counter(const nlmsghdr* message, void* counters) {
    const Object counter(allocated(nftnl_obj_alloc()));
    if (counters != nullptr && nftnl_obj_nlmsg_parse(message, counter.get()) == 0 &&
        nftnl_obj_is_set(counter.get(), NFTNL_OBJ_NAME)) {
        static_cast<std::vector<Counter>*>(counters)->push_back(
            {nftnl_obj_get_str(counter.get(), NFTNL_OBJ_NAME),
             nftnl_obj_get_u64(counter.get(), NFTNL_OBJ_CTR_PKTS),
             nftnl_obj_get_u64(counter.get(), NFTNL_OBJ_CTR_BYTES)});
    }
    return MNL_CB_OK;
}

}  // namespace

Batch::Batch() : scratch_(message_bytes) {
    add(nftnl_batch_begin(scratch_.data(), 0));
    // Deleting a table that is not there would fail the whole transaction.
    add_table(NFT_MSG_NEWTABLE, 0);
    add_table(NFT_MSG_DELTABLE, 0);
    add_table(NFT_MSG_NEWTABLE, NFT_TABLE_F_OWNER);
}

nlmsghdr* Batch::start(std::uint16_t type, std::uint16_t flags) {
    return nftnl_nlmsg_build_hdr(scratch_.data(), type, NFPROTO_INET, flags, 0);
}

void Batch::add(const nlmsghdr* message) {
    messages_.insert(messages_.end(), scratch_.data(), scratch_.data() + message->nlmsg_len);
}

void Batch::add_table(std::uint16_t type, std::uint32_t table_flags) {
    const Handle<nftnl_table, nftnl_table_free> table(allocated(nftnl_table_alloc()));
    nftnl_table_set_str(table.get(), NFTNL_TABLE_NAME, table_name);
    if (table_flags != 0) nftnl_table_set_u32(table.get(), NFTNL_TABLE_FLAGS, table_flags);
    nlmsghdr* message = start(type, type == NFT_MSG_NEWTABLE ? NLM_F_CREATE : 0);
    nftnl_table_nlmsg_build_payload(message, table.get());
    add(message);
}

void Batch::add_set(const std::string& name, KeyType type, std::vector<Interval> intervals) {
    const KeyForm form = form_of(type);
    const Set set = make_set(name);
    nftnl_set_set_u32(set.get(), NFTNL_SET_ID, ++sets_);
    nftnl_set_set_u32(set.get(), NFTNL_SET_FLAGS, NFT_SET_INTERVAL);
    nftnl_set_set_u32(set.get(), NFTNL_SET_KEY_TYPE, form.nft_type);
    nftnl_set_set_u32(set.get(), NFTNL_SET_KEY_LEN, form.length);
    nlmsghdr* message = start(NFT_MSG_NEWSET, NLM_F_CREATE);
    nftnl_set_nlmsg_build_payload(message, set.get());
    add(message);

    const std::vector<Edge> edges = edges_of(std::move(intervals), form.length);
    for (std::size_t done = 0; done < edges.size();) {
        const Set part = make_set(name);
        const std::size_t end = std::min(edges.size(), done + elements_per_message);
        for (; done < end; ++done) add_element(part, edges[done], form.length);
        message = start(NFT_MSG_NEWSETELEM, NLM_F_CREATE);
        nftnl_set_elems_nlmsg_build_payload(message, part.get());
        add(message);
    }
}

void Batch::add_counter(const Counter& counter) {
    const Object object = make_counter();
    nftnl_obj_set_str(object.get(), NFTNL_OBJ_NAME, counter.name.c_str());
    nftnl_obj_set_u64(object.get(), NFTNL_OBJ_CTR_PKTS, counter.packets);
    nftnl_obj_set_u64(object.get(), NFTNL_OBJ_CTR_BYTES, counter.bytes);
    nlmsghdr* message = start(NFT_MSG_NEWOBJ, NLM_F_CREATE);
    nftnl_obj_nlmsg_build_payload(message, object.get());
    add(message);
}

void Batch::add_chain(const char* name, Hook hook) {
    const Handle<nftnl_chain, nftnl_chain_free> chain(allocated(nftnl_chain_alloc()));
    nftnl_chain_set_str(chain.get(), NFTNL_CHAIN_TABLE, table_name);
    nftnl_chain_set_str(chain.get(), NFTNL_CHAIN_NAME, name);
    if (hook != Hook::none) {
        const bool input = hook == Hook::input;
        nftnl_chain_set_str(chain.get(), NFTNL_CHAIN_TYPE, "filter");
        nftnl_chain_set_u32(chain.get(), NFTNL_CHAIN_HOOKNUM,
                            input ? NF_INET_LOCAL_IN : NF_INET_LOCAL_OUT);
        nftnl_chain_set_s32(chain.get(), NFTNL_CHAIN_PRIO,
                            input ? input_priority : output_priority);
    }
    nlmsghdr* message = start(NFT_MSG_NEWCHAIN, NLM_F_CREATE);
    nftnl_chain_nlmsg_build_payload(message, chain.get());
    add(message);
}

void Batch::add_rule(const char* chain, Rule& rule) {
    nftnl_rule_set_str(rule.rule_.get(), NFTNL_RULE_TABLE, table_name);
    nftnl_rule_set_str(rule.rule_.get(), NFTNL_RULE_CHAIN, chain);
    nlmsghdr* message = start(NFT_MSG_NEWRULE, NLM_F_CREATE | NLM_F_APPEND);
    nftnl_rule_nlmsg_build_payload(message, rule.rule_.get());
    add(message);
}

Kernel::Kernel() : socket_(nullptr, mnl_socket_close) {}

Result<> Kernel::commit(Batch batch) {
    if (!socket_) {
        socket_.reset(mnl_socket_open2(NETLINK_NETFILTER, SOCK_NONBLOCK | SOCK_CLOEXEC));
        if (!socket_) return failure("cannot reach nftables");
        // Otherwise each error would quote its whole message.
        int on = 1;
        mnl_socket_setsockopt(socket_.get(), NETLINK_CAP_ACK, &on, sizeof(on));
    }
    batch.add(nftnl_batch_end(batch.scratch_.data(), 0));
    // A transaction is one datagram, which has to fit the send buffer.
    const int size = static_cast<int>(batch.messages_.size() + message_bytes);
    const int fd = mnl_socket_get_fd(socket_.get());
    if (setsockopt(fd, SOL_SOCKET, SO_SNDBUFFORCE, &size, sizeof(size)) < 0) {
        setsockopt(fd, SOL_SOCKET, SO_SNDBUF, &size, sizeof(size));
    }
    if (mnl_socket_sendto(socket_.get(), batch.messages_.data(), batch.messages_.size()) < 0) {
        return failure("cannot send to nftables");
    }
    return receive(nullptr);
}

Result<std::vector<Counter>> Kernel::counters() {
    alignas(nlmsghdr) std::array<char, 256> buffer{};
    nlmsghdr* request =
        nftnl_nlmsg_build_hdr(buffer.data(), NFT_MSG_GETOBJ, NFPROTO_INET, NLM_F_DUMP, 0);
    nftnl_obj_nlmsg_build_payload(request, make_counter().get());
    if (mnl_socket_sendto(socket_.get(), request, request->nlmsg_len) < 0) {
        return failure("cannot send to nftables");
    }
    std::vector<Counter> list;
    // EINTR says that some table changed meanwhile. It cannot have been ours.
    if (const auto read = receive(&list); !read && read.error().code != EINTR)
        return error_of(read);
    return list;
}

// The kernel does its work within our own system calls, so there is never anything to wait for.
Result<> Kernel::receive(std::vector<Counter>* counters) {
    std::vector<char> buffer(message_bytes);
    int error = 0;
    for (;;) {
        const ssize_t size = mnl_socket_recvfrom(socket_.get(), buffer.data(), buffer.size());
        if (size < 0 && errno == EAGAIN) break;
        // ENOBUFS stands for errors that did not fit, and the first of them are still to be read.
        if (size < 0 && errno != ENOBUFS) return failure("cannot hear from nftables");
        if (size >= 0 && mnl_cb_run(buffer.data(), size, 0, 0, collect_counter, counters) >= 0)
            continue;
        if (error == 0 || error == ENOBUFS) error = errno;
    }
    if (error != 0) return failure("nftables refused", error);
    return {};
}

}  // namespace circuit::proxy::nft
