// SPDX-License-Identifier: GPL-2.0-or-later
// The few parts of nftables that our table uses, over libnftnl and libmnl.
#pragma once

#include <memory>
#include <string>
#include <vector>

#include "common/endpoint.hpp"
#include "common/message.hpp"

struct mnl_socket;
struct nftnl_expr;
struct nftnl_rule;
struct nlmsghdr;

namespace circuit::proxy::nft {

enum class Family { v4, v6 };
enum class Hook { none, input, output };
enum class KeyType { port, v4, v6 };

using Key = __uint128_t;

// With both ends.
struct Interval {
    Key first;
    Key last;
};

struct Counter {
    std::string name;
    std::uint64_t packets;
    std::uint64_t bytes;
};

// Want of memory ends the process, here as elsewhere.
template <typename Object>
[[nodiscard]] Object* allocated(Object* object) {
    if (object == nullptr) throw std::bad_alloc();
    return object;
}

// Each call adds a match or an action, in the form that nft itself would, so that it can list them.
class Rule {
  public:
    Rule();

    Rule& mark(std::uint32_t value);
    Rule& family(Family which);
    // These two follow family().
    Rule& source_in(Family which, const std::string& set);
    Rule& destination(const Address& address);
    Rule& tcp();
    // These three follow tcp().
    Rule& opens_connection();
    Rule& port_in(const std::string& set);
    Rule& port_between(std::uint16_t first, std::uint16_t last);

    Rule& count(const std::string& counter);
    Rule& jump(const std::string& chain);
    // `reject` sends a TCP reset.
    Rule& decide(FlowVerdict verdict);
    Rule& comment(const std::string& text);

  private:
    friend class Batch;
    nftnl_expr* add(const char* kind);
    void load_meta(std::uint32_t key);
    void load(std::uint32_t header, std::uint32_t offset, std::uint32_t length);
    void compare(std::uint32_t operation, Bytes value);
    void look_up(const std::string& set);
    nftnl_expr* add_verdict(int code);

    std::unique_ptr<nftnl_rule, void (*)(const nftnl_rule*)> rule_;
};

// One transaction, which starts by replacing our table with an empty one.
class Batch {
  public:
    Batch();

    // The intervals may overlap.
    void add_set(const std::string& name, KeyType type, std::vector<Interval> intervals);
    void add_counter(const Counter& counter);
    void add_chain(const char* name, Hook hook = Hook::none);
    void add_rule(const char* chain, Rule& rule);

  private:
    friend class Kernel;
    // A message is built in the scratch buffer, and then added.
    [[nodiscard]] nlmsghdr* start(std::uint16_t type, std::uint16_t flags);
    void add(const nlmsghdr* message);
    void add_table(std::uint16_t type, std::uint32_t table_flags);

    std::vector<char> scratch_;
    std::vector<char> messages_;
    std::uint32_t sets_ = 0;
};

// The netlink socket that owns the table. It is opened at the first commit.
class Kernel {
  public:
    Kernel();

    [[nodiscard]] Result<> commit(Batch batch);
    // Only after a commit.
    [[nodiscard]] Result<std::vector<Counter>> counters();

  private:
    // Reads all that the kernel has said, and returns the first error in it.
    [[nodiscard]] Result<> receive(std::vector<Counter>* counters);

    std::unique_ptr<mnl_socket, int (*)(mnl_socket*)> socket_;
};

}  // namespace circuit::proxy::nft
