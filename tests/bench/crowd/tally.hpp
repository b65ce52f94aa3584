// SPDX-License-Identifier: GPL-2.0-or-later
// What a load has met. tests/lab/xenlab/crowd.py says what each field means.
#pragma once

#include <cstring>
#include <map>
#include <set>
#include <utility>

#include "options.hpp"

namespace crowd {

struct Tally {
    void refuse(int error) {
        ++refused;
        ++errors[strerrorname_np(error)];
    }
    // An `error` of 0 is an end of file that came too soon.
    void reset(int error) {
        ++resets;
        ++errors[error == 0 ? "EOF" : strerrorname_np(error)];
    }

    void print() const {
        std::cout << std::fixed << R"({"seconds": )" << seconds;
        const auto field = [](const char* name, auto value) {
            std::cout << ", \"" << name << "\": " << value;
        };
        field("settled", settled ? "true" : "false");
        field("open", open);
        field("done", done);
        field("bytes", bytes);
        field("moving", moving.size());
        field("refused", refused);
        field("resets", resets);
        field("lost", lost);
        field("damaged", damaged);
        field("median", waits.empty() ? 0 : bench::median(waits));
        field("slowest", waits.empty() ? 0 : *std::max_element(waits.begin(), waits.end()));
        field("errors", '{');
        for (const char* comma = ""; const auto& [name, count] : errors) {
            std::cout << std::exchange(comma, ", ") << '"' << name << "\": " << count;
        }
        std::cout << "}}" << std::endl;
    }

    Clock::time_point began = Clock::now();
    double seconds = 0;
    bool settled = false;
    std::size_t open = 0, done = 0, bytes = 0, refused = 0, resets = 0, lost = 0, damaged = 0;
    std::set<int> moving;
    std::vector<double> waits;
    std::map<std::string, std::size_t> errors;
};

}  // namespace crowd
