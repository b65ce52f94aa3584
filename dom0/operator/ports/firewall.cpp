// SPDX-License-Identifier: GPL-2.0-or-later
#include "operator/ports/firewall.hpp"

#include <algorithm>

#include "operator/model/limits.hpp"

namespace circuit::control {

// The table outlives an operator, so the keys start from the clock and not from zero.
void Firewall::policy_changed() {
    load_ = std::max<std::uint32_t>(load_ + 1, platform_.policy_time().time_since_epoch().count());
    counts_.clear();
    rules_changed();
}

void Firewall::rules_changed() {
    planner_.reset();
    postponed_ = false;
}

void Firewall::proxy_connected() {
    proxy_ready_ = true;
    rules_changed();
}

void Firewall::proxy_lost() {
    proxy_ready_ = committing_ = postponed_ = false;
    table_.reset();
    error_ = 0;
}

bool Firewall::is_due() const {
    return proxy_ready_ && !committing_ && !postponed_ &&
           (!planner_ || ports_version_ != ports_.version());
}

// A large table goes out bit by bit, so that set-ups never queue behind all of it.
bool Firewall::can_send() const {
    return committing_ && table_ && sent_ <= table_->size() &&
           platform_.backlog(ports_.proxy()) < limits::table_backlog;
}

bool Firewall::unsettled() const { return is_due() || can_send(); }

void Firewall::settle() {
    if (is_due()) begin_commit();
    for (; table_ && can_send(); ++sent_) {
        if (sent_ < table_->size()) {
            platform_.send(ports_.proxy(), (*table_)[sent_]);
        } else {
            platform_.send(ports_.proxy(), bytes_of(make_status(msg_table_commit, ++commit_id_)));
        }
    }
}

void Firewall::begin_commit() {
    if (!planner_) {
        planner_.emplace(directory_, platform_.policy_time());
    } else if (!rate_.take(limits::table_plans, platform_.now())) {
        // Only ports have changed, which guests can do at will.
        postponed_ = true;
        return;
    }
    ports_version_ = ports_.version();
    Messages table = encode(planner_->plan(ports_));
    if (table == table_ && error_ == 0) return;
    table_ = std::move(table);
    sent_ = 0;
    committing_ = true;
}

Firewall::Messages Firewall::encode(TablePlan plan) {
    if (std::exchange(complete_, plan.complete) && !plan.complete) {
        platform_.log(Level::warning, trouble());
    }
    std::map<std::uint64_t, std::uint64_t> counts;
    for (TableRule& rule : plan.rules) {
        if (rule.counter == 0) continue;
        rule.counter |= std::uint64_t{load_} << 32U;
        counts[rule.counter] = counts_[rule.counter];
    }
    counts_ = std::move(counts);

    Messages messages;
    const auto keep = [&](Bytes bytes) { messages.emplace_back(bytes.begin(), bytes.end()); };
    send_list(msg_table_vms, 0, plan.vms, keep);
    send_list(msg_table_ports, 0, plan.ports, keep);
    for (std::size_t index = 0; index < plan.sets.size(); ++index) {
        send_list(msg_table_sources, index + 1, plan.sets[index], keep);
    }
    send_list(msg_table_rules, 0, plan.rules, keep);
    return messages;
}

void Firewall::on_result(const circuit_msg_status& untrusted_result) {
    if (!committing_ || !table_ || sent_ <= table_->size() || untrusted_result.id != commit_id_) {
        return;
    }
    committing_ = false;
    const int earlier = std::exchange(error_, static_cast<int>(untrusted_result.error));
    if (error_ != 0 && earlier == 0) platform_.log(Level::error, trouble());
}

void Firewall::on_counters(const std::vector<TableCounter>& untrusted_counters) {
    for (const TableCounter& counter : untrusted_counters) {
        const auto known = counts_.find(counter.key);
        if (counter.kind != CounterKind::rule || known == counts_.end()) continue;
        const std::uint64_t earlier = std::exchange(known->second, counter.packets);
        // A smaller count is that of a new table.
        checker_.add_hits(static_cast<policy::RuleIndex>(counter.key) - 1,
                          counter.packets - (counter.packets >= earlier ? earlier : 0));
    }
}

std::string Firewall::trouble() const {
    const std::string effect = "a client that the input chain refuses may complete its handshake";
    if (error_ != 0) {
        return "cannot program nftables (" + std::generic_category().message(error_) + "); " +
               effect;
    }
    return complete_ ? "" : "the input rules are too many for nftables; " + effect;
}

}  // namespace circuit::control
