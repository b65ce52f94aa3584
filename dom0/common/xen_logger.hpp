// SPDX-License-Identifier: GPL-2.0-or-later
// A logger for Xen's libraries that says nothing. A guest can make their calls fail at will, so
// the callers report failures themselves, at a limited rate.
#pragma once

extern "C" {
#include <xentoollog.h>
}

namespace circuit {

inline xentoollog_logger* silent_xen_logger() {
    static xentoollog_logger logger{
        [](xentoollog_logger*, xentoollog_level, int, const char*, const char*, va_list) {},
        nullptr, [](xentoollog_logger*) {}};
    return &logger;
}

}  // namespace circuit
