// SPDX-License-Identifier: GPL-2.0-or-later
// The command line of circuit-admin.
#include <algorithm>
#include <cerrno>
#include <charconv>
#include <cstdlib>
#include <cstring>
#include <functional>
#include <map>
#include <new>

#include <fmt/core.h>
#include <CLI/App.hpp>
#include <CLI/Config.hpp>
#include <CLI/Formatter.hpp>

#include "circuit/policy/load.hpp"
#include "commands.hpp"
#include "policy_offline.hpp"
#include "request.hpp"
#include "terminal.hpp"

namespace circuit::cli {
namespace {

constexpr const char* overview = R"(  circuit-admin                          Is everything running?
  circuit-admin doctor                   What is wrong, and what do I do about it?
  circuit-admin circuits --vm shop       Whom is this VM talking to?
  circuit-admin events --follow          Why did that connection fail?
  circuit-admin policy check new.toml    Would this policy load?

Each command has a --help of its own. Exit status: 0 done, 1 failed, 2 wrong usage.)";

using Words = std::vector<std::string>;

// Adds options to one command. Each command repeats those that apply to it, so that its --help is
// complete. Everything arrives as text, which spares CLI11's templates for each type.
class Command {
  public:
    Command(CLI::App& app, Options& options) : app_(app), options_(options) {}

    [[nodiscard]] CLI::App& app() const { return app_; }

    CLI::Option* text(const char* name, const char* type, const char* help,
                      const std::function<void(const std::string&)>& take) const {
        return app_.add_option_function<std::string>(name, take, help)->type_name(type);
    }

    CLI::Option* number(const char* name, const char* type, const char* help, std::uint64_t least,
                        std::uint64_t most, const std::function<void(std::uint64_t)>& take) const {
        return text(name, type, help, [=](const std::string& digits) {
            std::uint64_t value = 0;
            const char* end = digits.data() + digits.size();
            const auto parsed = std::from_chars(digits.data(), end, value);
            if (parsed.ec != std::errc() || parsed.ptr != end || value < least || value > most) {
                throw CLI::ValidationError(
                    name, fmt::format("\"{}\" is not a number from {} to {}", digits, least, most));
            }
            take(value);
        });
    }

    // `take` gets the word's place in `words`.
    CLI::Option* word(const char* name, const Words& words, const char* help,
                      const std::function<void(std::size_t)>& take) const {
        const auto choices = CLI::detail::join(words, "|");
        return text(name, choices.c_str(), help, [=](const std::string& given) {
            const auto found = std::ranges::find(words, CLI::detail::to_lower(given));
            if (found == words.end()) {
                throw CLI::ValidationError(name, fmt::format("\"{}\" is not {}", given, choices));
            }
            take(found - words.begin());
        });
    }

    void json() const { app_.add_flag("--json", options_.json, "Print JSON"); }

    void header() const {
        app_.add_flag_callback(
            "-H,--no-header", [&options = options_] { options.header = false; },
            "Leave out the column titles");
    }

    void connection() const {
        text("--socket", "PATH", "The operator's admin socket",
             [&options = options_](const std::string& path) { options.socket = path; })
            ->default_str(options_.socket);
        number("--timeout", "SECONDS", "How long to wait for the operator", 1, 3600,
               [&options = options_](std::uint64_t seconds) {
                   options.timeout = std::chrono::seconds(seconds);
               })
            ->default_str(std::to_string(options_.timeout.count()));
    }

    void query() const {
        json();
        connection();
    }

    void filter_by_vm(const char* help = "Only what concerns this VM") const {
        text("--vm", "NAME", help,
             [&filter = options_.filter](const std::string& name) { filter.vm = name; });
    }

    void filter_by_port() const {
        Filter& filter = options_.filter;
        word("--proto", {"tcp", "udp"}, "Only this protocol",
             [&filter](std::size_t index) { filter.proto = index == 0 ? "tcp" : "udp"; });
        number("--port", "N", "Only this port", 1, UINT16_MAX,
               [&filter](std::uint64_t port) { filter.port = static_cast<std::uint16_t>(port); });
    }

    void filter_by_flow() const {
        Filter& filter = options_.filter;
        filter_by_vm();
        filter_by_port();
        text("--address", "PREFIX", "Only with an end at this address or in this prefix",
             [&filter](const std::string& given) {
                 const auto prefix = policy::Prefix::parse(given);
                 if (!prefix) throw CLI::ValidationError("--address", prefix.error());
                 filter.address = *prefix;
             });
        text("--rule", "LABEL", "Only what this rule decided",
             [&filter](const std::string& label) { filter.rule = label; });
    }

  private:
    CLI::App& app_;
    Options& options_;
};

class CommandLine {
  public:
    CommandLine() {
        app_.set_version_flag("--version", "circuit-admin " CIRCUIT_VERSION);
        app_.require_subcommand(0, 1);
        app_.footer(std::string("Examples:\n") + overview);
        Command(app_, options_).query();
        add_listings();
        add_events();
        add_top();
        add_upkeep();
        add_policy_commands();
    }

    Exit run(int argc, char** argv) {
        try {
            app_.parse(argc, argv);
            // require_subcommand() would say this of a misspelt command too, and not name it.
            if (!actions_.contains(&chosen())) throw CLI::RequiredError::Subcommand(1);
            return actions_.at(&chosen())();
        } catch (const CLI::Success& help_or_version) {
            app_.exit(help_or_version);
            return Exit::done;
        } catch (const CLI::ParseError& error) {
            complain(error.what(), fmt::format("Run \"{} --help\" for the usage.", name(chosen())));
            return Exit::usage;
        } catch (const Malformed& error) {
            return give_up({fmt::format("cannot understand the operator's reply: {}", error.what()),
                            match_releases});
        }
    }

  private:
    [[nodiscard]] const CLI::App& chosen() const {
        const CLI::App* app = &app_;
        while (!app->get_subcommands().empty()) app = app->get_subcommands().front();
        return *app;
    }

    static std::string name(const CLI::App& app) {
        return (app.get_parent() == nullptr ? "" : name(*app.get_parent()) + ' ') + app.get_name();
    }

    // Each example is what follows the command's name.
    Command add(CLI::App& parent, const char* word, const char* help, const Words& examples,
                std::function<Exit()> action) {
        CLI::App& app = *parent.add_subcommand(word, help);
        std::string footer = "Examples:";
        for (const auto& example : examples) {
            footer += fmt::format("\n  {}{}{}", name(app), example.empty() ? "" : " ", example);
        }
        app.footer(footer);
        if (action) actions_[&app] = std::move(action);
        return {app, options_};
    }

    void add_listings() {
        actions_[&app_] = [this] { return show_status(options_); };
        add(app_, "status", "Show the operator's state (the default)", {"", "--json"},
            actions_[&app_])
            .query();

        const auto vms = add(app_, "vms", "List the running VMs", {"", "--vm shop --json"},
                             [this] { return list_vms(options_); });
        vms.filter_by_vm();

        const auto circuits = add(app_, "circuits", "List the open circuits",
                                  {"--vm shop", "--address 192.0.2.0/24 --port 443"},
                                  [this] { return list_circuits(options_); });
        circuits.filter_by_flow();
        circuits.word(
            "--path", {"direct", "proxy"}, "Only between VMs, or only by the proxy",
            [this](std::size_t index) { options_.filter.path = index == 0 ? "direct" : "proxy"; });

        const auto ports =
            add(app_, "ports", "List the shares, and which VM holds each port",
                {"", "--proto udp --port 27015"}, [this] { return list_ports(options_); });
        ports.filter_by_vm("Only shares in which this VM holds a port");
        ports.filter_by_port();

        for (const Command& listing : {vms, circuits, ports}) {
            listing.header();
            listing.query();
        }
    }

    void add_events() {
        const auto events = add(app_, "events", "Show refusals, resets and starts, with reasons",
                                {"--follow --vm shop", "--kind reject,drop --last 20"},
                                [this] { return list_events(events_, options_); });
        events.app().add_flag("-f,--follow", events_.follow, "Go on as further events come");
        events.number("-n,--last", "N", "Only so many of the earlier events", 0, UINT32_MAX,
                      [this](std::uint64_t count) { events_.last = count; });
        events.text("--kind", "KIND,...", "Only these kinds", [this](const std::string& list) {
            const Words known{"accept", "reject",        "drop",     "refuse",
                              "limit",  "reset",         "start",    "start-failed",
                              "reload", "reload-failed", "violation"};
            options_.filter.kinds = CLI::detail::split(list, ',');
            for (const auto& kind : options_.filter.kinds) {
                if (std::ranges::count(known, kind) > 0) continue;
                throw CLI::ValidationError("--kind", fmt::format("\"{}\" is none of {}", kind,
                                                                 CLI::detail::join(known, ", ")));
            }
        });
        events.filter_by_flow();
        events.query();
    }

    void add_top() {
        const auto top = add(app_, "top", "Show the busiest VMs and circuits",
                             {"", "--vm shop --count 5 --interval 1"},
                             [this] { return show_top(top_, options_); });
        top.number("-n,--count", "N", "Stop after so many rounds; one if not on a terminal", 1,
                   UINT32_MAX,
                   [this](std::uint64_t count) { top_.rounds = static_cast<unsigned>(count); });
        top.app()
            .add_option("-i,--interval", top_.interval_seconds, "The length of a round")
            ->check(CLI::Range(0.01, 3600.0).description(""))
            ->type_name("SECONDS")
            ->capture_default_str();
        top.filter_by_flow();
        top.header();
        top.connection();
    }

    void add_upkeep() {
        const auto kill =
            add(app_, "kill", "Reset a circuit, or all of a VM's", {"41", "--vm shop"}, [this] {
                if (circuit_.has_value() == options_.filter.vm.has_value()) {
                    throw CLI::ValidationError("give either an ID or --vm");
                }
                return kill_circuits(circuit_, options_);
            });
        kill.number("ID", "", "As \"circuits\" shows it", 0, UINT64_MAX,
                    [this](std::uint64_t id) { circuit_ = id; });
        kill.filter_by_vm("Every circuit that has this VM at either end");
        kill.query();

        add(app_, "doctor", "Look for the usual mistakes, and say what to do", {"", "--json"},
            [this] { return run_doctor(options_); })
            .query();
        add(app_, "metrics", "Print the counters for Prometheus", {"| grep circuit_rule_hits"},
            [this] { return show_metrics(options_); })
            .connection();
    }

    void add_policy_commands() {
        CLI::App& parent = add(app_, "policy", "Check, load, show or question the policy",
                               {"check && circuit-admin policy reload"}, {})
                               .app();
        const auto check = add(
            parent, "check", "Find mistakes in a policy; needs no operator", {"", "new.toml"},
            [this] { return check_policy(file_.value_or(policy::default_policy_file), options_); });
        check
            .text("FILE", "", "The main file; its .d folder is read too",
                  [this](const std::string& file) { file_ = file; })
            ->default_str(policy::default_policy_file);
        check.json();

        add(parent, "reload", "Put the saved policy in force, or else change nothing", {""},
            [this] { return reload_policy(options_); })
            .query();
        add(parent, "show", "Show the rules in force, with their counters", {"", "--json"}, [this] {
            return show_policy(options_);
        }).query();
        add_explain(parent);
        add_import(parent);
    }

    void add_import(CLI::App& parent) {
        const auto command =
            add(parent, "import-qubes", "Print the firewalls of qubes as policy rules",
                {"--dns 192.0.2.53 work mail > /etc/circuit/policy.d/qubes.toml",
                 "--file work.rules work"},
                [this] {
                    if (qubes_sources_.listing && qubes_.size() > 1)
                        throw CLI::ValidationError("--file", "it holds the rules of one VM");
                    if (qubes_sources_.netvm && qubes_.size() > 1)
                        throw CLI::ValidationError("--netvm", "it speaks for one VM");
                    return import_qubes_rules(qubes_, qubes_sources_, qubes_settings_);
                });
        command.app().add_option("VM", qubes_, "The qubes")->type_name("")->required();
        command.text("--file", "FILE", "Saved output of \"qvm-firewall --raw VM list\", or -",
                     [this](const std::string& file) { qubes_sources_.listing = file; });
        command.text("--netvm", "QUBE", "Take this as the VM's netvm, whatever Qubes says",
                     [this](const std::string& name) { qubes_sources_.netvm = name; });
        command
            .text("--policy", "FILE", "The policy that gives each VM its uplink",
                  [this](const std::string& file) { qubes_sources_.policy = file; })
            ->default_str(qubes_sources_.policy);
        command
            .text("--chain", "NAME", "The policy's chain with the output hook",
                  [this](const std::string& name) { qubes_settings_.chain = name; })
            ->default_str(qubes_settings_.chain);
        command.text("--dns", "ADDRESS,...", "The servers that specialtarget=dns stands for",
                     [this](const std::string& list) {
                         for (const auto& given : CLI::detail::split(list, ',')) {
                             const auto server = policy::Address::parse(given);
                             if (!server)
                                 throw CLI::ValidationError(
                                     "--dns", fmt::format("\"{}\" is not an address", given));
                             qubes_settings_.dns_servers.push_back(*server);
                         }
                     });
    }

    void add_explain(CLI::App& parent) {
        const auto explain =
            add(parent, "explain", "Say what the policy makes of a connection, and why",
                {"--from shop --to 192.0.2.2 --proto tcp --port 443",
                 "--file new.toml --from shop --to vm:stock --proto tcp --port 5432"},
                [this] {
                    if (question_.to.empty() && question_.hook != policy::Hook::bind) {
                        throw CLI::RequiredError("--to");
                    }
                    return file_ ? explain_policy_file(*file_, question_, options_)
                                 : explain_running_policy(question_, options_);
                });
        explain.text("--file", "FILE", "Ask this policy, not the operator",
                     [this](const std::string& file) { file_ = file; });
        explain
            .text("--from", "SOURCE", "A VM, or an outside address",
                  [this](const std::string& source) { question_.from = source; })
            ->required();
        explain.text("--to", "TARGET", "A VM, an address, a DNS name, or \"host\"",
                     [this](const std::string& target) { question_.to = target; });
        // These words are in the order of their enumerations.
        explain
            .word("--proto", {"tcp", "udp"}, "The protocol",
                  [this](std::size_t index) {
                      question_.protocol = static_cast<policy::Protocol>(index);
                  })
            ->required();
        explain
            .number(
                "--port", "N", "The destination port", 1, UINT16_MAX,
                [this](std::uint64_t port) { question_.port = static_cast<std::uint16_t>(port); })
            ->required();
        explain.word(
            "--hook", {"forward", "output", "input", "bind"}, "Needed only for bind",
            [this](std::size_t index) { question_.hook = static_cast<policy::Hook>(index); });
        explain.query();
    }

    CLI::App app_{"Shows and controls Circuit's VMs, connections and policy.", "circuit-admin"};
    std::map<const CLI::App*, std::function<Exit()>> actions_;
    Options options_;
    EventOptions events_;
    TopOptions top_;
    std::optional<std::uint64_t> circuit_;
    std::optional<std::string> file_;
    policy::Question question_;
    Words qubes_;
    QubesSettings qubes_settings_;
    QubesSources qubes_sources_;
};

[[noreturn]] void exit_for_lack_of_memory() {
    print(stderr,
          "circuit-admin: there is not enough memory\n"
          "Free some, or raise this process's limit (\"ulimit -v\").\n");
    std::_Exit(static_cast<int>(Exit::failed));
}

}  // namespace
}  // namespace circuit::cli

int main(int argc, char** argv) {
    using namespace circuit::cli;
    // Not a catch: libraries allocate in destructors, and streams swallow exceptions.
    std::set_new_handler(exit_for_lack_of_memory);
    auto status = CommandLine().run(argc, argv);
    if (std::fflush(stdout) != 0 || std::ferror(stdout) != 0) {
        complain(fmt::format("cannot write the output: {}", std::strerror(errno)),
                 "Check where standard output leads.");
        status = Exit::failed;
    }
    return static_cast<int>(status);
}
