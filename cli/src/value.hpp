// SPDX-License-Identifier: GPL-2.0-or-later
// JSON that another program sent, behind an interface that is cheap to compile.
#pragma once

#include <cstdint>
#include <memory>
#include <stdexcept>
#include <string>
#include <string_view>
#include <utility>
#include <variant>
#include <vector>

#include <nlohmann/json_fwd.hpp>

namespace circuit::cli {

// The text is not JSON, or a field is missing or of another type than its reader expects.
struct Malformed : std::runtime_error {
    using std::runtime_error::runtime_error;
};

// Immutable and cheap to copy. Whatever does not fit throws Malformed.
class Value {
  public:
    using Field = std::pair<const char*, std::variant<std::string, std::uint64_t, bool>>;

    [[nodiscard]] static Value parse(std::string_view untrusted_text);
    [[nodiscard]] static Value object(const std::vector<Field>& fields);
    [[nodiscard]] static Value array(const std::vector<Value>& items);

    // Whether this is an object with that key, even if its value is null.
    [[nodiscard]] bool contains(const char* key) const;
    // As contains(), and the value is not null.
    [[nodiscard]] bool has(const char* key) const;
    [[nodiscard]] Value operator[](const char* key) const;

    [[nodiscard]] bool is_array() const;
    [[nodiscard]] bool is_text() const;
    [[nodiscard]] bool is_number() const;

    [[nodiscard]] std::vector<Value> items() const;
    [[nodiscard]] std::string text() const;
    [[nodiscard]] std::uint64_t number() const;
    [[nodiscard]] bool flag() const;

    // The list under `key`, which an older sender may lack.
    [[nodiscard]] std::vector<Value> items_if_any(const char* key) const;

    [[nodiscard]] const nlohmann::ordered_json& json() const { return *node_; }

    // Both are ASCII and end in a newline.
    [[nodiscard]] std::string to_line() const;
    [[nodiscard]] std::string to_indented() const;

  private:
    explicit Value(std::shared_ptr<const nlohmann::ordered_json> node) : node_(std::move(node)) {}

    // Points at this node, and owns the whole document.
    std::shared_ptr<const nlohmann::ordered_json> node_;
};

}  // namespace circuit::cli
