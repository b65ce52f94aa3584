// SPDX-License-Identifier: GPL-2.0-or-later
// Collects what is wrong with a policy, so that one run shows every mistake.
#pragma once

#include <cstdint>
#include <map>
#include <string>
#include <string_view>
#include <tuple>
#include <vector>

#include "circuit/policy/location.hpp"

namespace circuit::policy {

struct Position {
    std::uint32_t file = 0;  // in the order read
    std::uint32_t line = 0;
    std::uint32_t column = 0;

    friend bool operator<(const Position& a, const Position& b) {
        return std::tie(a.file, a.line, a.column) < std::tie(b.file, b.line, b.column);
    }
};

// The position of the character that would follow `text`, which starts the file.
[[nodiscard]] Position position_after(std::uint32_t file, std::string_view text);

class Report {
  public:
    explicit Report(std::vector<std::string> files) : files_(std::move(files)) {}

    void error(const Position& position, std::string_view message);
    void warning(const Position& position, std::string_view message);

    [[nodiscard]] bool failed() const { return !errors_.empty(); }
    [[nodiscard]] std::size_t error_count() const { return errors_.size(); }
    // No further error or warning would be kept, so there is no use in working one out.
    [[nodiscard]] bool errors_full() const;
    [[nodiscard]] bool warnings_full() const;

    // "file:line:column", for a message that points at a second place.
    [[nodiscard]] std::string describe(const Position& position) const;
    [[nodiscard]] Location locate(const Position& position) const;

    [[nodiscard]] std::vector<Diagnostic> errors() const;
    [[nodiscard]] std::vector<Diagnostic> warnings() const;

  private:
    using Messages = std::multimap<Position, std::string>;

    [[nodiscard]] std::vector<Diagnostic> list(const Messages& messages,
                                               std::string_view kind) const;

    std::vector<std::string> files_;
    Messages errors_;
    Messages warnings_;
};

}  // namespace circuit::policy
