// SPDX-License-Identifier: GPL-2.0-or-later
// Puts flows to the policy, and keeps what that needs over time: each rule's count and rate, and
// each VM's DNS answers.
#pragma once

#include <map>
#include <optional>
#include <string>
#include <vector>

#include "circuit/policy/explain.hpp"
#include "common/dns_answer.hpp"
#include "operator/model/dns_cache.hpp"
#include "operator/model/platform.hpp"
#include "operator/model/records.hpp"

namespace circuit::control {

// Only the first judgement of a flow counts as a hit and takes from a rule's rate.
enum class Check { first, again };

class PolicyChecker {
  public:
    PolicyChecker(const Directory& directory, Platform& platform)
        : directory_(directory), platform_(platform) {}

    // Call it once the directory has the new policy.
    void policy_changed(const policy::Policy& earlier);
    void remove_vm(PeerId id) { dns_caches_.erase(id); }

    // The forward or the output hook. `kept_names` are from the flow's first Ruling.
    [[nodiscard]] Ruling outgoing(Check check, PeerId caller, Protocol protocol,
                                  const Address& source, const Endpoint& destination,
                                  const std::vector<std::string>& kept_names = {});
    [[nodiscard]] policy::Decision incoming(Check check, Protocol protocol, const Address& client,
                                            const policy::Endpoint& vm, std::uint16_t host_port);
    // `host` has the address "::" for a share of every address.
    [[nodiscard]] policy::Decision binding(Check check, PeerId vm, Protocol protocol,
                                           const Endpoint& host);

    // Keeps the answer if the policy lets `vm` ask its server over `protocol`.
    void note_answer(PeerId vm, Protocol protocol, const Address& source, const DnsAnswer& answer);
    void save(std::vector<SavedRecord>& records) const;
    void restore(const SavedName& saved);

    [[nodiscard]] std::uint64_t hits(policy::RuleIndex rule) const { return rules_.at(rule).hits; }
    void add_hits(policy::RuleIndex rule, std::uint64_t count) { rules_.at(rule).hits += count; }
    // For policy::explain(). It refers to this checker.
    [[nodiscard]] policy::World world() const;

  private:
    struct RuleState {
        std::uint64_t hits = 0;
        TokenBucket bucket;
    };

    [[nodiscard]] policy::Decision decide(Check check, const policy::Flow& flow,
                                          std::span<const std::string> names = {});
    [[nodiscard]] std::vector<std::string> names_to_keep(const policy::Flow& flow,
                                                         std::vector<std::string> names);

    const Directory& directory_;
    Platform& platform_;
    std::vector<RuleState> rules_;
    std::map<PeerId, DnsCache> dns_caches_;
};

}  // namespace circuit::control
