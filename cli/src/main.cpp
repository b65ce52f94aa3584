// SPDX-License-Identifier: GPL-2.0-or-later
// The command line of circuit-admin.
#include <cerrno>
#include <cstring>

#include <fmt/core.h>
#include <CLI/App.hpp>
#include <CLI/Config.hpp>
#include <CLI/Formatter.hpp>

#include "circuit/policy/load.hpp"
#include "commands.hpp"
#include "terminal.hpp"

namespace circuit::cli {
namespace {

constexpr const char* examples = R"(
Examples:
  circuit-admin                          Is everything running?
  circuit-admin circuits --vm shop       Whom is this VM talking to?
  circuit-admin policy check new.toml    Would this policy load?

Exit status: 0 done, 1 failed, 2 wrong usage.)";

// Each command repeats the options that apply to it, so that its --help is complete.
void add_json_flag(CLI::App& command, Options& options) {
    command.add_flag("--json", options.json, "Print JSON");
}

void add_query_options(CLI::App& command, Options& options) {
    add_json_flag(command, options);
    command.add_option("--socket", options.socket, "The operator's admin socket")
        ->type_name("PATH")
        ->capture_default_str();
    command
        .add_option_function<int>(
            "--timeout",
            [&options](int seconds) { options.timeout = std::chrono::seconds(seconds); },
            "How long to wait for the operator")
        ->check(CLI::Range(1, 3600).description(""))
        ->type_name("SECONDS")
        ->default_str(std::to_string(options.timeout.count()));
}

void add_listing_options(CLI::App& command, Options& options) {
    command
        .add_option_function<std::string>(
            "--vm", [&options](const std::string& name) { options.vm = name; },
            "List only what concerns this VM")
        ->type_name("NAME");
    command.add_flag_callback(
        "-H,--no-header", [&options] { options.header = false; }, "Leave out the column titles");
    add_query_options(command, options);
}

std::string help_command(const CLI::App& app) {
    const auto chosen = app.get_subcommands();
    return app.get_name() + " " + (chosen.empty() ? "--help" : help_command(*chosen.front()));
}

Exit run(int argc, char** argv) {
    Options options;
    std::string file = policy::default_policy_file;

    CLI::App app("Shows Circuit's VMs and connections, and checks its policy.", "circuit-admin");
    app.set_version_flag("--version", "circuit-admin " CIRCUIT_VERSION);
    app.require_subcommand(0, 1);
    add_query_options(app, options);

    add_query_options(*app.add_subcommand("status", "Show the operator's state (the default)"),
                      options);
    auto* vms = app.add_subcommand("vms", "List the running VMs");
    add_listing_options(*vms, options);
    auto* circuits = app.add_subcommand("circuits", "List the open circuits");
    add_listing_options(*circuits, options);

    auto* policy = app.add_subcommand("policy", "Work with the policy");
    auto* check = policy->add_subcommand("check", "Find mistakes in a policy; needs no operator");
    check->add_option("FILE", file, "The main file; its .d folder is read too")
        ->type_name("")
        ->capture_default_str();
    add_json_flag(*check, options);
    // Set last, or every command would inherit it.
    app.footer(examples);

    try {
        app.parse(argc, argv);
        // require_subcommand() would say this of a misspelt command too, and not name it.
        if (policy->parsed() && !check->parsed()) throw CLI::RequiredError::Subcommand(1);
    } catch (const CLI::Success& help_or_version) {
        app.exit(help_or_version);
        return Exit::done;
    } catch (const CLI::ParseError& error) {
        complain(error.what(), fmt::format("Run \"{}\" for the usage.", help_command(app)));
        return Exit::usage;
    }

    if (vms->parsed()) return list_vms(options);
    if (circuits->parsed()) return list_circuits(options);
    if (check->parsed()) return check_policy(file, options);
    return show_status(options);
}

}  // namespace
}  // namespace circuit::cli

int main(int argc, char** argv) {
    using namespace circuit::cli;
    auto status = run(argc, argv);
    if (std::fflush(stdout) != 0 || std::ferror(stdout) != 0) {
        complain(fmt::format("cannot write the output: {}", std::strerror(errno)),
                 "Check where standard output leads.");
        status = Exit::failed;
    }
    return static_cast<int>(status);
}
