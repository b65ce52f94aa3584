// SPDX-License-Identifier: GPL-2.0-or-later
#include "value.hpp"

#include "json.hpp"

namespace circuit::cli {
namespace {

void expect(bool fits, const char* wanted, const Json& found) {
    if (!fits) throw Malformed(std::string("expected ") + wanted + ", found " + found.type_name());
}

}  // namespace

Value Value::parse(std::string_view untrusted_text) {
    auto root = std::make_shared<const Json>(Json::parse(untrusted_text, nullptr, false));
    if (root->is_discarded()) throw Malformed("it is not JSON");
    return Value(std::move(root));
}

Value Value::object(const std::vector<Field>& fields) {
    auto root = std::make_shared<Json>(Json::object());
    for (const Field& field : fields) {
        std::visit([&](const auto& value) { (*root)[field.first] = value; }, field.second);
    }
    return Value(std::move(root));
}

Value Value::array(const std::vector<Value>& items) {
    auto root = std::make_shared<Json>(Json::array());
    for (const Value& item : items) root->push_back(*item.node_);
    return Value(std::move(root));
}

bool Value::contains(const char* key) const { return node_->contains(key); }

bool Value::has(const char* key) const { return contains(key) && !node_->at(key).is_null(); }

Value Value::operator[](const char* key) const {
    if (!contains(key)) throw Malformed(std::string("\"") + key + "\" is missing");
    return Value({node_, &node_->at(key)});
}

bool Value::is_array() const { return node_->is_array(); }

bool Value::is_text() const { return node_->is_string(); }

bool Value::is_number() const { return node_->is_number_unsigned(); }

std::vector<Value> Value::items() const {
    expect(is_array(), "a list", *node_);
    std::vector<Value> items;
    items.reserve(node_->size());
    for (const Json& item : *node_) items.push_back(Value({node_, &item}));
    return items;
}

std::string Value::text() const {
    expect(is_text(), "a string", *node_);
    return node_->get<std::string>();
}

std::uint64_t Value::number() const {
    expect(is_number(), "a count", *node_);
    return node_->get<std::uint64_t>();
}

bool Value::flag() const {
    expect(node_->is_boolean(), "true or false", *node_);
    return node_->get<bool>();
}

std::vector<Value> Value::items_if_any(const char* key) const {
    return has(key) ? (*this)[key].items() : std::vector<Value>{};
}

std::string Value::to_line() const {
    return node_->dump(-1, ' ', true, Json::error_handler_t::replace) + '\n';
}

std::string Value::to_indented() const { return format_json(*node_); }

}  // namespace circuit::cli
