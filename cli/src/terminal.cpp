// SPDX-License-Identifier: GPL-2.0-or-later
#include "terminal.hpp"

#include <unistd.h>

#include <array>
#include <cstdlib>

#include <fmt/core.h>

#include "circuit/policy/text.hpp"

namespace circuit::cli {
namespace {

std::string_view environment(const char* name) {
    const char* value = std::getenv(name);
    return value == nullptr ? "" : value;
}

}  // namespace

bool can_redraw(std::FILE* stream) {
    return isatty(fileno(stream)) == 1 && environment("TERM") != "dumb";
}

Painter::Painter(std::FILE* stream)
    : colour_(can_redraw(stream) && environment("NO_COLOR").empty()) {}

std::string Painter::operator()(std::string_view untrusted_text, Style style) const {
    auto text = policy::printable(untrusted_text);
    if (!colour_ || style == Style::plain) return text;
    constexpr std::array codes{0, 1, 32, 33, 31};  // by Style
    return fmt::format("\x1b[{}m{}\x1b[0m", codes[static_cast<std::size_t>(style)], text);
}

void complain(std::string_view cause, std::string_view advice) {
    const Painter paint(stderr);
    print(stderr, fmt::format("{} {}\n{}\n", paint("circuit-admin:", Style::bad), paint(cause),
                              paint(advice)));
}

void print(std::FILE* stream, std::string_view text) {
    std::fwrite(text.data(), 1, text.size(), stream);
}

}  // namespace circuit::cli
