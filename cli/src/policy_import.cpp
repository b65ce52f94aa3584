// SPDX-License-Identifier: GPL-2.0-or-later
// "policy import-qubes", which needs no operator.
#include <cstring>
#include <fstream>

#include <fmt/core.h>

#include "policy_offline.hpp"
#include "terminal.hpp"
#include "tool.hpp"

namespace circuit::cli {
namespace {

constexpr std::size_t longest_listing = 1 << 20;
constexpr std::chrono::seconds qubes_patience{60};

tl::expected<std::string, std::string> read_listing(const std::string& file) {
    std::ifstream stream(file == "-" ? "/dev/stdin" : file);
    std::string text(longest_listing + 1, '\0');
    if (stream) stream.read(text.data(), std::ssize(text));
    if (stream) return tl::make_unexpected(file + " is too long for a list of rules");
    if (!stream.eof()) {
        return tl::make_unexpected(fmt::format("cannot read {}: {}", file, std::strerror(errno)));
    }
    text.resize(stream.gcount());
    return text;
}

// Each qube's way out in Qubes, and by circuit.
class WaysOut {
  public:
    explicit WaysOut(const QubesSources& sources) : sources_(sources) {}

    // Nothing if there is only a saved listing, on a machine that is not Qubes.
    tl::expected<std::optional<WayOut>, std::string> of(const std::string& vm) {
        if (!sources_.netvm && sources_.listing && !has_tool("qvm-prefs")) return std::nullopt;
        auto netvm = netvm_of(vm);
        if (!netvm) return tl::make_unexpected(netvm.error());
        if (netvm->empty()) return WayOut();
        if (!policy_) policy_ = load_or_complain(sources_.policy);
        if (!policy_) {
            return tl::make_unexpected(
                fmt::format("the uplink of {} is unknown, since the policy does not load", vm));
        }
        return WayOut{std::move(*netvm), policy_->settings_for(vm).uplink};
    }

  private:
    [[nodiscard]] tl::expected<std::string, std::string> netvm_of(const std::string& vm) const {
        if (sources_.netvm) return *sources_.netvm;
        auto answer = run_tool({"qvm-prefs", "--", vm, "netvm"}, qubes_patience);
        if (!answer) {
            return tl::make_unexpected(
                fmt::format("the netvm of {} is unknown, since {}", vm, answer.error()));
        }
        answer->erase(answer->find_last_not_of(" \r\n") + 1);
        return *answer == "None" ? "" : *answer;
    }

    const QubesSources& sources_;
    std::optional<policy::Policy> policy_;
};

}  // namespace

Exit import_qubes_rules(const std::vector<std::string>& vms, const QubesSources& sources,
                        const QubesSettings& settings) {
    const Painter paint(stderr);
    WaysOut ways_out(sources);
    std::string toml;
    for (const std::string& vm : vms) {
        const auto way_out = ways_out.of(vm);
        if (!way_out) {
            complain(way_out.error(),
                     "Nothing was imported. Run this in Qubes' dom0, with a "
                     "policy that passes \"circuit-admin policy check\".");
            return Exit::failed;
        }
        const auto listing = sources.listing
                                 ? read_listing(*sources.listing)
                                 : run_tool({"qvm-firewall", "--raw", vm, "list"}, qubes_patience);
        const auto imported = listing ? import_qubes(vm, *listing, *way_out, settings)
                                      : tl::make_unexpected(listing.error());
        if (!imported) {
            complain(
                imported.error(),
                fmt::format("Nothing was imported. The rules must be as \"qvm-firewall --raw {} "
                            "list\" prints them in Qubes' dom0.",
                            vm));
            return Exit::failed;
        }
        for (const auto& note : imported->notes) print(stderr, paint(note, Style::warning) + '\n');
        toml += (toml.empty() ? "" : "\n") + imported->toml;
    }
    print(stdout, toml);
    return Exit::done;
}

}  // namespace circuit::cli
