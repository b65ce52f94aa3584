// SPDX-License-Identifier: GPL-2.0-or-later
#include "request.hpp"

#include <fmt/core.h>

#include "terminal.hpp"

namespace circuit::cli {
namespace {

constexpr std::uint64_t protocol_version = 1;

Failure refusal(const Value& error) {
    const auto code = error["code"].text();
    const auto message = error["message"].text();
    if (code == "not-found") {
        return {message,
                R"(See "circuit-admin circuits" and "circuit-admin vms" for what exists.)"};
    }
    if (code == "bad-argument") return {message, "Add --help to the command for its usage."};
    return {"the operator refused: " + message, match_releases};
}

}  // namespace

Result<void> send_request(Connection& connection, const char* command,
                          const std::vector<Value::Field>& arguments) {
    std::vector<Value::Field> fields{{"version", protocol_version},
                                     {"command", std::string(command)}};
    fields.insert(fields.end(), arguments.begin(), arguments.end());
    return connection.open(Value::object(fields).to_line());
}

Result<Value> read_result(Connection& connection) {
    const auto line = connection.read_line();
    if (!line) return tl::make_unexpected(line.error());
    const auto reply = Value::parse(*line);
    if (reply.has("error")) return tl::make_unexpected(refusal(reply["error"]));
    if (const auto version = reply["version"].number(); version != protocol_version) {
        return tl::make_unexpected(
            Failure{fmt::format("the operator answered in protocol version {}, not {}", version,
                                protocol_version),
                    match_releases});
    }
    return reply["result"];
}

Result<Value> ask(const Options& options, const char* command,
                  const std::vector<Value::Field>& arguments) {
    Connection connection(options.socket, options.timeout);
    const auto sent = send_request(connection, command, arguments);
    if (!sent) return tl::make_unexpected(sent.error());
    return read_result(connection);
}

Result<std::vector<Value>> ask_each(const Options& options,
                                    std::initializer_list<const char*> commands) {
    std::vector<Value> results;
    for (const char* command : commands) {
        const auto result = ask(options, command);
        if (!result) return tl::make_unexpected(result.error());
        results.push_back(*result);
    }
    return results;
}

Exit give_up(const Failure& failure) {
    complain(failure.cause, failure.advice);
    return Exit::failed;
}

}  // namespace circuit::cli
