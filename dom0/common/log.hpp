// SPDX-License-Identifier: GPL-2.0-or-later
// Log lines: to the journal under systemd, and otherwise to standard error.
#pragma once

#include <syslog.h>

#include <string>

namespace circuit {

enum class Level { error = LOG_ERR, warning = LOG_WARNING, info = LOG_INFO };

// Any text that a guest chose must have been through policy::quote().
void log(Level level, const std::string& line);

}  // namespace circuit
