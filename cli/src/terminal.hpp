// SPDX-License-Identifier: GPL-2.0-or-later
// Colour, and messages on standard error.
#pragma once

#include <cstdint>
#include <cstdio>
#include <string>
#include <string_view>

namespace circuit::cli {

enum class Style : std::uint8_t { plain, heading, good, warning, bad };

// The one way from text to the screen: it escapes what it is given.
class Painter {
  public:
    // Colours only if `stream` is a terminal and the user has not opted out.
    explicit Painter(std::FILE* stream);

    [[nodiscard]] std::string operator()(std::string_view untrusted_text,
                                         Style style = Style::plain) const;

  private:
    bool colour_;
};

// Whether `stream` is a terminal that understands escape sequences.
[[nodiscard]] bool can_redraw(std::FILE* stream);

// Says what went wrong and, on a second line, what to do about it.
void complain(std::string_view cause, std::string_view advice);

// Write errors stay on the stream, and main() asks for them once.
void print(std::FILE* stream, std::string_view text);

}  // namespace circuit::cli
