// SPDX-License-Identifier: GPL-2.0-or-later
// "metrics": the operator's counters in Prometheus's text format.
#include <map>

#include <fmt/core.h>

#include "cells.hpp"
#include "circuit/policy/text.hpp"
#include "request.hpp"

namespace circuit::cli {
namespace {

using Labels = std::vector<std::pair<const char*, std::string>>;

constexpr std::initializer_list<const char*> outcomes{"accepted", "rejected", "dropped", "refused",
                                                      "limited"};

std::string escaped(std::string_view untrusted_text) {
    std::string text;
    for (const char character : policy::printable(untrusted_text)) {
        if (character == '\\' || character == '"') text += '\\';
        text += character;
    }
    return text;
}

// The format wants the samples of one metric together, so they are gathered before they are shown.
class Exposition {
  public:
    // A name that ends in "_total" is a counter's.
    void add(const std::string& name, const char* help, std::uint64_t value,
             const Labels& labels = {}) {
        std::string& text = metrics_[name];
        if (text.empty()) {
            text = fmt::format("# HELP circuit_{0} {1}\n# TYPE circuit_{0} {2}\n", name, help,
                               name.ends_with("_total") ? "counter" : "gauge");
        }
        text += "circuit_" + name;
        char separator = '{';
        for (const auto& [label, untrusted_text] : labels) {
            text += fmt::format("{}{}=\"{}\"", separator, label, escaped(untrusted_text));
            separator = ',';
        }
        text += fmt::format("{} {}\n", labels.empty() ? "" : "}", value);
    }

    [[nodiscard]] std::string text() const {
        std::string all;
        for (const auto& [name, text] : metrics_) all += text;
        return all;
    }

  private:
    std::map<std::string, std::string> metrics_;
};

Labels with(Labels labels, const char* label, std::string text) {
    labels.emplace_back(label, std::move(text));
    return labels;
}

void add_counters(Exposition& out, const std::string& prefix, const Value& counters,
                  const Labels& labels) {
    for (const char* outcome : outcomes) {
        out.add(prefix + "connects_total", "Set-ups, by outcome.",
                counters["connects"][outcome].number(), with(labels, "outcome", outcome));
    }
    out.add(prefix + "datagrams_dropped_total", "Datagrams that the proxy could not hand over.",
            counters["datagrams_dropped"].number(), labels);
    out.add(prefix + "violations_total", "Breaches of the protocol.",
            counters["violations"].number(), labels);
}

void add_status(Exposition& out, const Value& status) {
    out.add("info", "The operator's release.", 1, {{"version", status["version"].text()}});
    out.add("uptime_seconds", "Time since the operator started.",
            status["uptime_seconds"].number());
    const Value policy = status["policy"];
    out.add("policy_valid", "Whether a valid policy is in force.", policy["valid"].flag() ? 1 : 0);
    out.add("policy_errors", "Errors of the latest load.", policy["errors"].items().size());
    out.add("policy_rules", "Rules in force.", policy["rules"].number());
    out.add("proxy_connected", "Whether the proxy is connected.",
            status["proxy"]["connected"].flag() ? 1 : 0);
    out.add("vms", "Running guests.", status["vms"].number());
    out.add("links", "Pairs of peers that share a link.", status["links"].number());
    out.add("circuits", "Open circuits.", status["circuits"].number());
    add_counters(out, "", status["counters"], {});
}

void add_vms(Exposition& out, const Value& vms, const Value& circuits) {
    auto pages = pages_by_owner(circuits);
    for (const Value& vm : vms.items()) {
        // With the domid, since two names can look the same once they are escaped.
        const Labels labels{{"vm", vm["name"].text()}, {"domid", decimal(vm, "domid")}};
        out.add("vm_ready", "Whether the guest can use circuits.",
                vm["state"].text() == "ready" ? 1 : 0, labels);
        out.add("vm_circuits", "Open circuits with the guest at either end.",
                vm["circuits"].number(), labels);
        out.add("vm_granted_pages", "Pages that the guest has granted for open circuits.",
                pages[vm["name"].text()], labels);
        add_counters(out, "vm_", vm["counters"], labels);
    }
}

void add_rules(Exposition& out, const Value& policy) {
    for (const Value& chain : policy["chains"].items()) {
        std::size_t position = 0;  // Rules may have the same name.
        for (const Value& rule : chain["rules"].items()) {
            out.add("rule_hits_total", "Set-ups that the rule has matched.", rule["hits"].number(),
                    {{"chain", chain["name"].text()},
                     {"position", std::to_string(++position)},
                     {"rule", rule["label"].text()}});
        }
    }
}

void add_shares(Exposition& out, const Value& shares) {
    std::size_t position = 0;
    for (const Value& share : shares.items()) {
        const Labels labels{{"position", std::to_string(++position)},
                            {"mode", share["mode"].text()},
                            {"ports", port_ranges(share)}};
        out.add("share_working", "Whether the share is in effect.",
                share["error"].text().empty() ? 1 : 0, labels);
        out.add("share_holders", "Ports of the share that VMs hold.",
                share["holders"].items().size(), labels);
    }
}

}  // namespace

Exit show_metrics(const Options& options) {
    const auto results = ask_each(options, {"status", "vms", "circuits", "policy-show", "ports"});
    if (!results) return give_up(results.error());
    Exposition out;
    add_status(out, results->at(0));
    add_vms(out, results->at(1), results->at(2));
    add_rules(out, results->at(3));
    add_shares(out, results->at(4));
    print(stdout, out.text());
    return Exit::done;
}

}  // namespace circuit::cli
