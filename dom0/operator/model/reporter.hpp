// SPDX-License-Identifier: GPL-2.0-or-later
// Events and log lines about peers and circuits, each within its rate.
#pragma once

#include "operator/model/event_log.hpp"
#include "operator/model/model.hpp"
#include "operator/model/platform.hpp"

namespace circuit::control {

class Reporter {
  public:
    Reporter(Platform& platform, Model& model, EventLog& events)
        : platform_(platform), model_(model), events_(events) {}

    void warn(PeerId about, const char* topic, const std::string& text);
    void report(const Circuit& circuit, EventKind kind, std::string message, std::string rule = {});
    void report_violation(PeerId offender, std::string message);
    void count_reported_violation(PeerId reporter, PeerId accused);
    void count_late_violation(const circuit_msg_status& untrusted_status);

    // `limit` is a literal.
    void report_slowing(PeerId id, const char* limit);
    [[nodiscard]] Result<> on_limit_reached(PeerId from,
                                            const circuit_msg_status& untrusted_status);

  private:
    // Returns false if the same was reported a moment ago.
    bool report_limit(PeerId id, const char* topic, std::string message);

    Platform& platform_;
    Model& model_;
    EventLog& events_;
};

}  // namespace circuit::control
