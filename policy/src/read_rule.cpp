// SPDX-License-Identifier: GPL-2.0-or-later
#include "read_rule.hpp"

#include <algorithm>

#include <fmt/core.h>

#include "circuit/policy/text.hpp"
#include "read_ports.hpp"
#include "read_rates.hpp"

namespace circuit::policy {

const Vocabulary rule_keys{"key",
                           {"name", "from", "to", "proto", "dport", "verdict", "jump", "limit",
                            "expires", "log", "congestion", "transport"}};

namespace {

// These two list their words in the order of their enumerations.
const Vocabulary actions{"verdict", {"accept", "reject", "drop", "return"}};
const Vocabulary transports{"transport", {"tcp", "mptcp"}};
// Those that come with Linux. A host may have others.
const Words algorithms{"bbr",      "bic",   "cdg",      "cubic",    "dctcp", "highspeed",
                       "htcp",     "hybla", "illinois", "lp",       "nv",    "reno",
                       "scalable", "vegas", "veno",     "westwood", "yeah"};
constexpr std::size_t longest_algorithm = 15;  // TCP_CA_NAME_MAX, less its NUL

class RuleReader {
  public:
    RuleReader(const RuleDraft& draft, Flags<Hook> hooks, Reader& reader, Model& model)
        : draft_(draft),
          hooks_(hooks),
          reader_(reader),
          report_(reader.report()),
          model_(model),
          rule_(model.rules.emplace_back()),
          info_(model.rule_infos.emplace_back()) {}

    void read(const ChainInfo& chain, SelectorReader& selectors) {
        info_.chain = chain.name;
        info_.number = chain.rule_count;
        info_.location = report_.locate(draft_.position);
        read_label();
        read_action();
        rule_.from = read_end("from", SelectorUse::Side::from, selectors);
        rule_.to = read_end("to", SelectorUse::Side::to, selectors);
        read_service();
        read_conditions();
        read_transport();
        info_.text += info_.action;
    }

  private:
    [[nodiscard]] const Node* find(std::string_view key) const { return draft_.fields.find(key); }

    // Adds to the rule's one-line form.
    void note(std::string_view key, std::string_view value) {
        info_.text += fmt::format("{} {} ", key, value);
    }

    template <typename Values, typename Describe>
    void note_list(std::string_view key, const Values& values, const Describe& describe) {
        std::string text;
        for (const auto& value : values) {
            if (!text.empty()) text += ',';
            text += describe(value);
        }
        note(key, text);
    }

    void read_label() {
        info_.label = fmt::format("{}#{}", info_.chain, info_.number);
        const Node* name = find("name");
        if (name == nullptr) return;
        // A rule's name is only ever shown, so it may be any text.
        if (const auto text = reader_.text(*name)) {
            auto label = printable(*text);
            if (reader_.check_name(label, name->position, "rule name")) {
                info_.label = std::move(label);
            }
        }
    }

    void read_action() {
        const Node* verdict = find("verdict");
        const Node* jump = find("jump");
        if (verdict != nullptr && jump != nullptr) {
            report_.error(jump->key_position, R"(a rule has either "verdict" or "jump", not both)");
        } else if (verdict != nullptr) {
            if (const auto index = reader_.keyword(*verdict, actions)) {
                rule_.action = static_cast<Action>(*index);
                info_.action = actions.known[*index];
            }
        } else if (draft_.target) {
            rule_.action = Action::jump;
            rule_.target = *draft_.target;
            info_.action = "jump " + model_.chains[rule_.target].name;
        } else if (jump == nullptr && !draft_.fields.has_refused_key()) {
            report_.error(draft_.position, R"(the rule has no verdict; add verdict = "accept", )"
                                           R"("reject", "drop" or "return", or jump = "CHAIN")");
        }
    }

    Atoms read_end(std::string_view key, SelectorUse::Side side, SelectorReader& selectors) {
        const Node* node = find(key);
        if (node == nullptr) return {};
        auto atoms = selectors.read(*node, {side, hooks_, rule_.action == Action::accept});
        note_list(key, atoms, [this](Atom atom) { return model_.catalog.describe(atom); });
        sort_unique(atoms);
        return atoms;
    }

    void read_service() {
        if (const Node* proto = find("proto")) {
            const auto protocols = read_protocols(*proto, reader_);
            if (protocols.size() == 1) {
                rule_.protocols = {protocols.front()};
                note("proto", to_string(protocols.front()));
            }
        }
        if (const Node* dport = find("dport")) {
            rule_.ports = read_ports(*dport, reader_);
            note_list("dport", rule_.ports, [](PortRange range) { return range.to_string(); });
        }
    }

    void read_conditions() {
        if (const Node* limit = find("limit")) {
            info_.limit = read_rate(*limit, reader_);
            if (info_.limit) note("limit", info_.limit->to_string());
            if (hooks_.has(Hook::input) && !rule_.verdict()) {
                report_.error(limit->key_position,
                              "on the input hook a jump or return cannot have a limit; put it on "
                              "the rule that accepts");
            }
        }
        if (const Node* expires = find("expires")) {
            rule_.expires = info_.expires = reader_.time(*expires);
            if (info_.expires) note("expires", to_string(*info_.expires));
        }
        if (const Node* log = find("log")) info_.log = reader_.boolean(*log).value_or(false);
        if (info_.log) info_.text += "log ";
    }

    void read_transport() {
        if (const Node* congestion = find("congestion")) {
            check_shapes_socket(*congestion);
            read_algorithm(*congestion);
            info_.congestion_location = report_.locate(congestion->position);
            note("congestion", info_.congestion);
        }
        if (const Node* transport = find("transport")) {
            check_shapes_socket(*transport);
            info_.transport =
                static_cast<Transport>(reader_.keyword(*transport, transports).value_or(0));
            info_.transport_location = report_.locate(transport->position);
            note("transport", to_string(info_.transport));
        }
    }

    void read_algorithm(const Node& node) {
        const auto text = reader_.text(node);
        if (!text) return;
        const auto name = info_.congestion = fold(*text);
        if (std::find(algorithms.begin(), algorithms.end(), name) != algorithms.end()) return;
        // Variants are usually named after their parent, as bbr2 is. Any other near miss is a slip.
        const auto close = nearest(name, algorithms);
        const bool is_slip = close && !name.starts_with(*close);
        if (is_slip || name.empty() || name.size() > longest_algorithm ||
            name.find_first_not_of("abcdefghijklmnopqrstuvwxyz0123456789_-") != std::string::npos) {
            report_.error(node.position, fmt::format("unknown congestion control {}; {}",
                                                     quote(*text), suggest(name, algorithms)));
        } else {
            report_.warning(node.position,
                            fmt::format("congestion control {} does not come with Linux; the "
                                        "policy loads only on a host that has it",
                                        quote(name)));
        }
    }

    // Only TCP that the proxy carries out has a socket to shape.
    void check_shapes_socket(const Node& node) {
        const auto key = quote(fold(node.key));
        if (rule_.action != Action::accept && !info_.action.empty()) {
            report_.error(node.key_position, fmt::format(R"({} needs verdict = "accept")", key));
        } else if (!rule_.protocols.has(Protocol::tcp)) {
            report_.error(node.key_position,
                          fmt::format("{} is for TCP, and this rule matches only UDP", key));
        } else if (!hooks_.empty() && !hooks_.has(Hook::output)) {
            report_.warning(node.key_position,
                            fmt::format("{} has an effect only on the output hook", key));
        }
    }

    const RuleDraft& draft_;
    Flags<Hook> hooks_;
    Reader& reader_;
    Report& report_;
    Model& model_;
    Rule& rule_;
    RuleInfo& info_;
};

}  // namespace

void read_rule(const RuleDraft& draft, ChainInfo& chain, Flags<Hook> hooks, Reader& reader,
               SelectorReader& selectors, Model& model) {
    ++chain.rule_count;
    RuleReader(draft, hooks, reader, model).read(chain, selectors);
}

}  // namespace circuit::policy
