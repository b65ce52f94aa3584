// SPDX-License-Identifier: GPL-2.0-or-later
#include "report.hpp"

#include <fmt/core.h>

#include "circuit/policy/text.hpp"
#include "limits.hpp"
#include "utf8.hpp"

namespace circuit::policy {

std::string Diagnostic::to_string() const {
    if (line == 0) return printable(fmt::format("{}: {}", file, message));
    return printable(fmt::format("{}:{}:{}: {}", file, line, column, message));
}

std::string Location::to_string() const { return printable(fmt::format("{}:{}", file, line)); }

Position position_after(std::uint32_t file, std::string_view text) {
    Position position{file, 1, 1};
    for (const char byte : text) {
        if (byte == '\n') {
            ++position.line;
            position.column = 1;
        } else if (!is_continuation(byte)) {
            ++position.column;
        }
    }
    return position;
}

void Report::error(const Position& position, std::string_view message) {
    if (!errors_full()) errors_.emplace(position, printable(message));
}

void Report::warning(const Position& position, std::string_view message) {
    if (!warnings_full()) warnings_.emplace(position, printable(message));
}

bool Report::errors_full() const { return errors_.size() >= limits::diagnostics; }

bool Report::warnings_full() const { return warnings_.size() >= limits::diagnostics; }

std::string Report::describe(const Position& position) const {
    return fmt::format("{}:{}:{}", files_[position.file], position.line, position.column);
}

Location Report::locate(const Position& position) const {
    return {files_[position.file], position.line, position.column};
}

std::vector<Diagnostic> Report::errors() const { return list(errors_, "errors"); }

std::vector<Diagnostic> Report::warnings() const { return list(warnings_, "warnings"); }

std::vector<Diagnostic> Report::list(const Messages& messages, std::string_view kind) const {
    std::vector<Diagnostic> diagnostics;
    for (const auto& [position, message] : messages) {
        diagnostics.push_back({files_[position.file], position.line, position.column, message});
    }
    if (messages.size() >= limits::diagnostics) {
        diagnostics.push_back({diagnostics.back().file, 0, 0,
                               fmt::format("stopped listing after {} {}", messages.size(), kind)});
    }
    return diagnostics;
}

}  // namespace circuit::policy
