// SPDX-License-Identifier: GPL-2.0-or-later
// The state on disk. A change is one more line, so a guest cannot make us write all of it at will.
#pragma once

#include <functional>
#include <string>

#include "common/handle.hpp"
#include "common/result.hpp"
#include "operator/model/saved_state.hpp"

namespace circuit::control {

class StateFile {
  public:
    using Snapshot = std::function<std::vector<SavedRecord>()>;

    // Returns what the last operator left. A file that cannot be used is reported and set aside.
    // Until this is called, nothing is kept.
    [[nodiscard]] std::vector<SavedRecord> open(std::string path);

    void add(const SavedRecord& record);
    // Call it before anyone is told of what was added.
    void flush(const Snapshot& snapshot, Instant now);

    // What went wrong with the file that was found, and what is wrong with writing now.
    [[nodiscard]] const std::vector<std::string>& errors() const { return errors_; }

  private:
    void set_aside(const std::string& why);
    [[nodiscard]] Result<> replace(const std::vector<SavedRecord>& records);

    std::string path_;
    std::string boot_;
    Fd file_;               // empty until the first write, and after one that failed
    std::string added_;     // since the last flush
    std::size_t room_ = 0;  // for more lines, before it is written anew
    TokenBucket attempts_;
    bool failing_ = false;  // then the last of `errors_` says so
    std::vector<std::string> errors_;
};

}  // namespace circuit::control
