// SPDX-License-Identifier: GPL-2.0-or-later
#include "common/log.hpp"

#include <sys/stat.h>
#include <unistd.h>

#include <cstdio>
#include <cstdlib>

#include <fmt/core.h>
#define SD_JOURNAL_SUPPRESS_LOCATION
#include <systemd/sd-journal.h>

namespace circuit {
namespace {

// The variable is inherited, so it counts only if it still describes standard error.
bool stderr_is_journal() {
    const char* stream = std::getenv("JOURNAL_STREAM");
    struct stat status {};
    return stream != nullptr && fstat(STDERR_FILENO, &status) == 0 &&
           fmt::format("{}:{}", status.st_dev, status.st_ino) == stream;
}

}  // namespace

void log(Level level, const std::string& line) {
    static const bool journal = stderr_is_journal();
    if (journal && sd_journal_print(static_cast<int>(level), "%s", line.c_str()) >= 0) return;
    std::fprintf(stderr, "%s\n", line.c_str());
}

}  // namespace circuit
