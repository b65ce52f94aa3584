// SPDX-License-Identifier: GPL-2.0-or-later
// The commands that ask the operator.
#include <fmt/core.h>

#include "commands.hpp"
#include "connection.hpp"
#include "views.hpp"

namespace circuit::cli {
namespace {

constexpr int protocol_version = 1;
constexpr const char* match_releases =
    "Check that circuit-admin and circuit-operator are of the same release.";

Result<Json> ask(const char* command, const Options& options) {
    const Json request{{"version", protocol_version}, {"command", command}};
    const auto line = exchange(options.socket, request.dump(), options.timeout);
    if (!line) return tl::make_unexpected(line.error());

    auto reply = Json::parse(*line);
    if (const auto error = reply.find("error"); error != reply.end()) {
        return tl::make_unexpected(Failure{
            "the operator refused: " + error->at("message").get<std::string>(), match_releases});
    }
    if (const int version = reply.at("version").get<int>(); version != protocol_version) {
        return tl::make_unexpected(
            Failure{fmt::format("the operator answered in protocol version {}, not {}", version,
                                protocol_version),
                    match_releases});
    }
    return std::move(reply.at("result"));
}

// `present` turns the result into the whole output, so a bad reply prints no half of a table.
template <typename Present>
Exit run(const char* command, const Options& options, Present present) {
    try {
        auto result = ask(command, options);
        if (result) {
            print(stdout, present(*result));
            return Exit::done;
        }
        complain(result.error().cause, result.error().advice);
    } catch (const Json::exception& error) {
        const std::string_view what = error.what();  // "[json.exception.KIND.NUMBER] cause"
        complain(fmt::format("cannot understand the operator's reply: {}",
                             what.substr(what.find(' ') + 1)),
                 match_releases);
    }
    return Exit::failed;
}

template <typename Concerns, typename Format>
Exit list(const char* command, const Options& options, Concerns concerns, Format format) {
    return run(command, options, [&](Json& result) {
        auto& entries = result.get_ref<Json::array_t&>();
        if (options.vm) {
            const Json vm = *options.vm;
            std::erase_if(entries, [&](const Json& entry) { return !concerns(entry, vm); });
        }
        return options.json ? format_json(result) : format(result, options.header, Painter(stdout));
    });
}

}  // namespace

Exit show_status(const Options& options) {
    return run("status", options, [&](const Json& status) {
        return options.json ? format_json(status) : format_status(status, Painter(stdout));
    });
}

Exit list_vms(const Options& options) {
    const auto concerns = [](const Json& entry, const Json& vm) { return entry.at("name") == vm; };
    return list("vms", options, concerns, format_vms);
}

Exit list_circuits(const Options& options) {
    const auto concerns = [](const Json& circuit, const Json& vm) {
        return circuit.at("from").at("vm") == vm || circuit.at("to").at("vm") == vm;
    };
    return list("circuits", options, concerns, format_circuits);
}

}  // namespace circuit::cli
